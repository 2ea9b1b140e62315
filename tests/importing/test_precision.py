"""A rounded copy of our own runs ties with them, however it was rounded."""

import numpy as np
import pytest
from helpers import command, write
from made_up import study

import defarm

BIAS = {"cec2017_f1": 100, "cec2017_f3": 300, "cec2017_f5": 500}
ERRORS = {
    "cec2017_f1": np.linspace(1.1e-3, 3.9e-3, 10),
    "cec2017_f3": np.linspace(0.4131, 0.4149, 10),
    "cec2017_f5": np.linspace(11.1111, 47.7777, 10),
}


def import_a_copy(column, form):
    study("s", {("A", name): errors.tolist() for name, errors in ERRORS.items()})
    lines = [f"function,dimension,{column}"]
    for name, errors in ERRORS.items():
        results = errors + BIAS[name] if column == "value" else errors
        lines += [f"{name},2,{result:{form}}" for result in results]
    defarm.import_runs(write("copy.csv", "\n".join(lines)), "s", "Copy", budget=100)


@pytest.mark.parametrize(
    ("column", "form", "looks_solved"),
    [
        ("error", ".2e", False),
        ("error", ".2f", True),
        ("value", ".2e", True),
        ("value", ".4e", True),
        ("value", ".1f", True),
        ("value", ".4f", False),
    ],
)
def test_a_rounded_copy_ties_in_every_test_rank_and_mark(here, column, form, looks_solved):
    import_a_copy(column, form)
    table = defarm.table("s", baseline="A", correction="none")
    assert table["p"].dropna().tolist() == [1, 1, 1]
    assert set(table["mean_rank"]) == {1.5}
    assert table["is_best_mean"].all()
    assert ("counts as solved may not be" in command("table", "s").err) == looks_solved


def test_significant_digits_do_not_round_our_small_errors_away(here):
    study("s", {("A", "sphere"): [1e-3, 2e-3], ("B", "sphere"): [1e-6, 2e-6]})
    source = write("theirs.csv", "function,dimension,error\nsphere,2,1.23e1\nsphere,2,4.56e0")
    defarm.import_runs(source, "s", "Theirs", budget=100)
    ranks = defarm.table("s", baseline="A").set_index("algorithm")["mean_rank"]
    assert ranks.to_dict() == {"A": 2, "B": 1, "Theirs": 3}
