"""An algorithm that stopped well short of its budget is named, in captions too."""

import re

import pytest
from helpers import command
from made_up import Stopped, study

import defarm

NAMED = "B in 2 of 3 runs, after 5% of it on average"


def quitter(reason="stagnation", function="f"):
    early = [Stopped(reason, {1: 9.0, count: 5.0}) for count in (4, 6)]
    whole = {1: 9.0, 100: 1.0}
    return {("A", function): [whole] * 3, ("B", function): [*early, whole]}


def captions(*words):
    latex = command(*words, "--format", "latex").out.replace(r"\%", "%")
    return re.findall(r"^\\caption.*", latex, re.MULTILINE)


@pytest.mark.parametrize(
    "reason", ["stagnation", "collapse", "local_searches", "returned", "time_limit", "imported"]
)
def test_the_warning_names_the_algorithm_and_its_reason(here, reason):
    study("s", quitter(reason))
    warnings = " ".join(defarm.table("s").attrs["warnings"])
    assert "B stopped early in 2 of 3 runs, after 5% of the budget on average" in warnings
    assert f"on f, D = 2; stop_reason {reason}" in warnings


@pytest.mark.parametrize(
    "words",
    [
        ["table"],
        ["table", "--measure", "evaluations"],
        ["table", "--baseline", "A"],
        ["table", "--at", 50],
        ["compare"],
        ["score", "--rule", "cec2022"],
    ],
)
def test_each_caption_says_it_once(here, words):
    study("s", quitter())
    assert "B stopped early" in command(*words, "s").err
    assert NAMED in command(*words, "s", "--format", "markdown").out
    said = [caption.lower().count("stopped early") for caption in captions(*words, "s")]
    assert set(said) == {1}


@pytest.mark.parametrize(
    "run",
    [
        Stopped("stagnation", {4: 0.01}),  # it has reached the target
        Stopped("target", {4: 0.0}),
        Stopped("returned", {90: 5.0}),
        Stopped("polished", {60: 5.0}),
    ],
)
def test_a_run_that_has_done_its_work_is_not_named(here, run):
    study("s", {("A", "f"): [run]})
    assert "early" not in command("table", "s").out


def test_a_checkpoint_before_the_stop_is_not_affected(here):
    study("s", quitter())
    assert "early" not in command("table", "s", "--at", 4).err
    assert "early" not in command("compare", "s", "--at", 4).out
    before, after = captions("table", "s", "--at", "4,100%")
    assert "early" not in before
    assert NAMED in after


def test_only_the_table_with_such_runs_names_them(here):
    study("s", quitter() | {(label, "f", 3): [1, 2, 3] for label in "AB"})
    with_stops, without = captions("table", "s", "--baseline", "A")
    assert NAMED in with_stops
    assert "early" not in without


def test_plots_and_best_points_name_it(here):
    study("s", quitter())
    assert "B stopped early" in defarm.plot("s", "box").axes[0].get_title().replace("\n", " ")
    assert "B (early stops)" in [text.get_text() for text in defarm.plot("s", "cd").axes[0].texts]
    assert "B stopped early" in captions("best", "s", "--each")[0]
