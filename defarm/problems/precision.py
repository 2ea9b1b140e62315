"""How far the built-in functions' stated optima and values can be trusted."""

from decimal import Decimal

_SCHWEFEL_ROUNDING = 418.9829 - 418.9828872724338  # for each variable

# The best known values of the designs and their forms, with the digits that are known.
DESIGN_OPTIMA = {
    "spring": "0.012665232788",
    "spring+whole": "0.012666021011",
    "pressure_vessel": "6059.7143351",
    "pressure_vessel+real": "5885.3327737",
    "pressure_vessel+long": "5850.3830604",
    "pressure_vessel+real+long": "5804.3762168",
    "welded_beam": "1.7248523086",
    "welded_beam+quarter": "1.6952471649",
    "welded_beam+cec": "1.6702177263",
    "welded_beam+oldest": "2.3809565803",
    "speed_reducer": "2994.4710662",
    "speed_reducer+long": "2996.3481650",
    "speed_reducer+cec": "2994.4244658",
    "three_bar_truss": "263.89584338",
    "gear_train": "2.70085715e-12",
    "gear_train+cec": "0",
    "cantilever": "1.3399563606",
    "cantilever+27": "1.3066016874",
    "cantilever+heavy": "13.365205751",
    "tubular_column": "26.499496892",
    "tubular_column+heavy": "26.53132788",
    "i_beam": "0.013074118905",
    "pv_single_diode": "9.8602187789e-4",
    "pv_single_diode+solved": "7.7300626899e-4",
    "pv_double_diode": "9.8248485179e-4",
    "pv_double_diode+solved": "7.4193705013e-4",
}
# By its authors' own check, minionpy departs from the organisers' MATLAB code on these.
DOUBTFUL = {
    "cec2011_f3": "by up to 5e-6",
    **dict.fromkeys(("cec2011_f4", "cec2011_f21", "cec2011_f22"), "by 39% or more at some points"),
}


def slack(function: str, dimension: int) -> float:
    """Returns how far the error at the true optimum may lie from zero."""
    if stated := Decimal(DESIGN_OPTIMA.get(function, 0)):
        return float(Decimal(1).scaleb(int(stated.as_tuple().exponent)))  # one in its last digit
    base = function.partition("+")[0]
    if base == "lennard_jones":
        return 5e-7 if dimension > 12 else 0.0  # six decimals; up to four atoms it is exact
    slacks = {"schwefel": dimension * _SCHWEFEL_ROUNDING, "bump": 5e-10, "foxholes": 5e-15}
    return slacks.get(base, 0.0)
