"""The functions whose stated optimum is a rounded figure."""

_SCHWEFEL_ROUNDING = 418.9829 - 418.9828872724338  # for each variable


def slack(function: str, dimension: int) -> float:
    """Returns how far the error at the true optimum may lie from zero."""
    base = function.partition("+")[0]
    if base == "lennard_jones":
        return 5e-7 if dimension > 12 else 0.0  # six decimals; up to four atoms it is exact
    slacks = {"schwefel": dimension * _SCHWEFEL_ROUNDING, "bump": 5e-10, "foxholes": 5e-15}
    return slacks.get(base, 0.0)
