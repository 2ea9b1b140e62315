"""IOHprofiler's and COCO's logs give BBOB's errors, as the ioh package computes them."""

from pathlib import Path

import ioh
import numpy as np
import pytest

import defarm

# In three dimensions, most of these lie outside the box.
POINTS = np.random.default_rng(1).uniform(-7, 7, (30, 3))
POINTS = POINTS[np.abs(POINTS).max(axis=1) > 5]


def log(problems, points=POINTS, folder="theirs", **settings):
    """Returns the best error so far on each problem, after each point."""
    logger = ioh.logger.Analyzer(root=".", folder_name=folder, algorithm_name="A", **settings)
    errors = []
    for problem in problems:
        problem.attach_logger(logger)
        errors.append(np.minimum.accumulate([problem(x) - problem.optimum.y for x in points]))
        problem.reset()
    logger.close()
    return np.array(errors)


def bbob(*numbers):
    return [ioh.get_problem(number, 2, 3) for number in numbers]


def test_final_errors_have_the_penalty_on_every_function(here):
    errors = log(bbob(*range(1, 25)))
    frame = defarm.import_runs("theirs", "out", "A")
    np.testing.assert_allclose(frame["mean"], errors[:, -1], rtol=1e-9)


def test_logged_points_give_the_earlier_errors_and_an_export_keeps_them(here):
    errors = log(bbob(4, 16, 17, 18, 23), store_positions=True)
    defarm.import_runs("theirs", "out", "A")
    defarm.import_runs(defarm.export("out", "exported", format="ioh"), "back", "A")
    for folder in ("out", "back"):
        for count in (1, 5, len(POINTS)):
            means = defarm.table(folder, at=count).set_index("function")["mean"]
            in_order = means[[f"bbob_f{number}" for number in (4, 16, 17, 18, 23)]]
            np.testing.assert_allclose(in_order, errors[:, count - 1], rtol=1e-5)


def test_without_points_no_earlier_error_is_made_up(here):
    errors = log(bbob(1, 16))
    defarm.import_runs("theirs", "out", "A")
    early = defarm.table("out", at=3)
    assert early["function"].tolist() == ["bbob_f1"]
    assert early["mean"][0] == pytest.approx(errors[0, 2])
    assert "only the final errors count" in " ".join(early.attrs["warnings"])
    with pytest.raises(defarm.DefarmError, match="do not say when"):
        defarm.table("out", "evaluations", target=1000, only="function=bbob_f16")


def test_runs_that_end_in_the_box_keep_their_earlier_errors_with_a_warning(here):
    errors = log(bbob(16), POINTS / 2)
    defarm.import_runs("theirs", "out", "A")
    early = defarm.table("out", at=3)
    assert early["mean"][0] == pytest.approx(errors[0, 2])
    assert "may be too low" in " ".join(early.attrs["warnings"])


@pytest.mark.parametrize("suite", ["SBOX", "unknown_suite"])
def test_sbox_is_refused_even_if_the_log_does_not_name_it(here, suite):
    log([ioh.get_problem(1, 1, 3, ioh.ProblemClass.SBOX)], POINTS / 2)
    (index,) = Path("theirs").glob("*.json")
    index.write_text(index.read_text().replace("unknown_suite", suite))
    with pytest.raises(defarm.DefarmError, match="SBOX"):
        defarm.import_runs("theirs", "out", "A", protocol="coco")


def test_two_setups_under_one_name_are_not_pooled(here):
    for size in ("10", "50"):
        log(bbob(1), folder=f"both/{size}", algorithm_info=f"population {size}")
    with pytest.raises(defarm.DefarmError, match="two descriptions"):
        defarm.import_runs("both", "out", "A")


FIRST, SECOND, CUT = "% f\n1 0 +3.0e+01\n9 0 +5.0e-01\n", "% f\n1 0 +8.0e+00\n", "% f\n1 0 +7\n4 0"


@pytest.mark.parametrize(
    ("entries", "data"),
    [
        ("1:100|5.0e-01, 2:100|8.0e+00, 3", FIRST + SECOND + CUT),
        ("1:100|5.0e-01, 2:100|8.0e+00, 3", FIRST + SECOND),
        ("1:100|5.0e-01, 2:100|8.0e+00", FIRST + SECOND + CUT),
        ("1:100|5.0e-01, 3, 2:100|8.0e+00", f"{FIRST}{CUT}\n{SECOND}"),
    ],
    ids=["in both files", "only in the index", "only in the data", "between the others"],
)
def test_an_unfinished_coco_run_is_left_out_with_a_warning(here, entries, data):
    Path("coco").mkdir()
    Path("coco/f1.info").write_text(f"funcId = 1, DIM = 2, algId = 'A'\n%\nf1.dat, {entries}")
    Path("coco/f1.dat").write_text(data)
    defarm.import_runs("coco", "out", "A")
    assert defarm.load("out").trials["best_error"].tolist() == [0.5, 8]
    assert "1 unfinished run is left out" in " ".join(defarm.table("out").attrs["warnings"])
