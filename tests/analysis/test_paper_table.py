"""The table with means, marks, tallies and ranks."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import command
from made_up import study
from scipy import stats

import defarm

SPREAD = np.arange(1.0, 8)
RUNS = {
    ("A", "cec2017_f1"): [9e-9] * 7,
    ("B", "cec2017_f1"): [1e-12] * 7,
    ("C", "cec2017_f1"): list(SPREAD),
    ("A", "cec2017_f3"): list(10 + SPREAD),
    ("B", "cec2017_f3"): list(0.5 * SPREAD),
    ("C", "cec2017_f3"): list(10 + SPREAD[::-1]),
}


def rows(*words):
    lines = command("table", "s", "--format", "markdown", *words).out.splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]


def test_by_hand(here):
    study("s", RUNS)
    header, _, *body = rows("--baseline", "a", "--correction", "none")
    assert header == ["function", "A", "B", "C"]
    assert body == [
        ["F1", "**0 ± 0**", "**0 ± 0 =**", "4.00e+00 ± 2.16e+00 -"],
        ["F3", "1.40e+01 ± 2.16e+00", "**2.00e+00 ± 1.08e+00 +**", "1.40e+01 ± 2.16e+00 ="],
        ["+/=/-", "", "1/1/0", "0/1/1"],
        ["mean rank", "2.00", "**1.25**", "2.75"],
    ]


def test_the_caption_names_the_correction_and_compare_agrees(here):
    study("s", RUNS)
    # Seven wins in seven give p = 1/64, which is not enough among four tests.
    assert rows("--baseline", "A")[-2] == ["+/=/-", "", "0/2/0", "0/2/0"]
    for name, said in (("holm", "Holm-corrected over 4 tests"), ("none", "not corrected")):
        for word in ("table", "compare"):
            assert said in command(word, "s", "--correction", name).out
        tested = defarm.table("s", correction=name).dropna(subset="verdict")
        assert (
            tested["verdict"].tolist() == defarm.compare("s", correction=name)["verdict"].tolist()
        )
    frame = defarm.table("s", baseline="A", test="welch").set_index(["function", "algorithm"])
    expected = stats.ttest_ind(10 + SPREAD, 0.5 * SPREAD, equal_var=False).pvalue
    assert frame.loc[("cec2017_f3", "B"), "p"] == pytest.approx(expected)


def test_counts_and_shares_of_each_budget(here):
    job = {"algorithms": ["de", "jde"], "seeds": 3, "budget": "350 * dim"}
    results = defarm.submit(
        job | {"problems": {"functions": "sphere", "dimensions": [2, 4]}}, "s", in_process=True
    )
    steps = results.improvements(algorithm="jde", dimension=4)
    for options in ({}, {"baseline": "de"}):
        frame = defarm.table("s", at=["7%, 50%", 1e2], **options).query("algorithm == 'jde'")
        assert frame["at"].tolist() == ["7%", "7%", "50%", "50%", "100", "100"]
        for count, mean in zip((98, 700, 100), frame["mean"][1::2], strict=True):
            best = steps[steps["evaluations"] <= count].groupby("seed")["best_error"].min()
            assert mean == pytest.approx(best.mean())
    said = command("table", "s", "--at", "1%,10%", "--at", 500, "--baseline", "de").out
    assert said.count("after 10% of the budget") == said.count("after 500 evaluations") == 2
    assert "one value" in command("compare", "s", "--at", "1%,2%").err
    for wrong in ("0.5", "101%", "0%", "5,000", "ten", "nan", ""):
        assert "--at must be" in command("table", "s", "--at", wrong).err


def test_swept_populations_and_missing_runs(here):
    runs = {("A", "f", 2, 5): list(SPREAD), ("B", "f", 2, 5): list(9 + SPREAD)}
    runs |= {("C", "f", 2, 6): list(SPREAD / 2), ("C", "f", 2, 7): list(SPREAD * 3)}
    study("s", runs | {("A", "g"): list(SPREAD), ("B", "g"): [None] * 7})
    _, _, first, second, third, tallies, ranks = rows("--correction", "none")
    assert (first[0], second[0], third[2:]) == ("f, P = 6", "f, P = 7", ["-", "-"])
    assert tallies[2:] == ["0/0/1", "1/0/1"] and ranks[1:] == ["**1.50**", "3.00", "**1.50**"]


@pytest.fixture
def ten(here):
    """On all of CEC 2017, with the published budget."""
    job = {"protocol": "cec2017", "dimensions": 10, "seeds": 2, "algorithms": {"jSO": "jso"}}
    job["algorithms"] |= {"A long name for a DE with a & in it": {"use": "de", "F": [0.5, 0.6]}}
    job["algorithms"] |= {name: name for name in ("jade", "shade", "lshade", "jde", "gende")}
    return defarm.submit(job, "s", in_process=True)


@pytest.mark.slow
def test_published_entries_are_quoted_with_credit_and_ten_fit_a_page(ten):
    words = ["table", "s", "--baseline", "jSO", "--published", "ebowithcmar,jSO"]
    found = json.loads(command(*words, "--format", "json").out)
    (row,) = [r for r in found if (r["algorithm"], r["function"]) == ("jSO (quoted)", "cec2017_f5")]
    assert row["mean"] == pytest.approx(1.756, abs=1e-3)
    assert (row["runs"], row["verdict"], row["mean_rank"]) == (51, None, None)
    assert "Kumar, Misra and Singh" in command(*words).out
    assert "These do: EBOwithCMAR, jSO" in command("table", "s", "--published", "EA4eig").err
    assert "final errors only" in command(*words, "--at", "50%").err
    assert len(defarm.score("s", published="all")) == 8 + 4
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    Path("t.tex").write_text(
        f"{start}\n{command(*words, '--format', 'latex').out}\\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"], check=True)
    log = Path("t.log").read_text(errors="replace")
    assert "(1 page" in log and "Overfull" not in log and "too large" not in log
    text = subprocess.check_output(["pdftotext", "-layout", "t.pdf", "-"], text=True)
    assert len(re.findall(r"^\s*F\d+ ", text, re.MULTILINE)) == 29 and "mean rank" in text


def test_a_quoted_figure_is_zero_only_if_all_its_runs_are_below_the_floor(here):
    job = {"protocol": "cec2017", "functions": "cec2017_f6", "dimensions": 30, "seeds": 1}
    defarm.submit(job | {"algorithms": "de"}, "s", in_process=True)
    # 6.04e-9 ± 2.71e-8 in 51 runs: one of them may have been as large as 1.96e-7.
    for floor, shown in ((1e-8, "6.04e-09 ± 2.71e-08"), (1.9e-7, "6.04e-09"), (2e-7, "0 ± 0")):
        assert rows("--published", "jSO", "--floor", floor)[2][2].startswith(shown)


def test_the_caption_gives_the_budgets(here):
    job = {"algorithms": "de", "seeds": 1, "population": 10}
    blocks = [{"functions": "sphere", "budget": 1200}, {"functions": "ackley", "budget": 50}]
    defarm.submit(job | {"problems": [b | {"dimensions": 2} for b in blocks]}, "s", in_process=True)
    words = ["table", "s", "--baseline", "de"]
    assert "The budget is 50 to 1,200 evaluations." in command(*words).out
    assert "The budget is 50 evaluations." in command(*words, "--only", "function=ackley").out


def test_ranks_on_fewer_seeds_than_the_means_are_told(here):
    study("s", RUNS | {("B", "cec2017_f3"): [None, *SPREAD[1:]]})
    assert (
        "on cec2017_f3, D = 2, the means are of all runs"
        in command("table", "s", "--test", "welch").err
    )
    assert "the means are" not in command("table", "s", "--test", "welch", "--only", "seed=1,2").err


@pytest.mark.parametrize(
    ("function", "floor", "expected"),
    [("cec2017_f1", 1e-8, 1e-8), ("cec2017_f1", 0, 1.4e-8), ("sphere", 1e-8, 1.4e-8)],
)
def test_a_cell_has_one_mean(here, function, floor, expected):
    study("s", {("A", function): [8e-9, 2e-8]})
    for more in ({}, {"baseline": "A"}, {"at": 100}):
        (mean,) = defarm.table("s", floor=floor, **more)["mean"]
        assert mean == pytest.approx(expected, rel=1e-12, abs=0)
    assert ("count as 0" in command("table", "s", "--floor", floor).out) == (expected == 1e-8)


def test_the_floor_makes_no_successes(here):
    study("s", {("A", "f"): [1e-9, 1e-13]}, target=1e-12)
    assert defarm.table("s", baseline="A")["successes"].tolist() == [1]


@pytest.mark.parametrize("options", [{}, {"baseline": "A"}])
@pytest.mark.parametrize(
    ("at", "in_order"),
    [([100, 9, 20], [9, 20, 100]), ("100%,20,9%", ["9%", "20", "100%"])],
)
def test_checkpoints_pivot_in_the_order_of_time(here, options, at, in_order):
    study("s", {("A", "f"): [{9: 3, 20: 2, 100: 1}]})
    curve = defarm.table("s", at=at, **options).pivot(
        index="at", columns="algorithm", values="mean"
    )
    assert curve.index.tolist() == in_order
    assert curve["A"].tolist() == [3, 2, 1]


def on_problems(*problems):
    return {(a, *problem): k * SPREAD for problem in problems for k, a in enumerate("AB", 1)}


def test_problems_that_each_have_one_dimension_share_a_table(here):
    study("s", on_problems(("f", 4), ("g", 2)) | {("A", "h", 3): 9 * SPREAD, ("B", "h", 3): SPREAD})
    header, _, *body, tallies, ranks = rows("--correction", "none")
    assert header == ["function", "D", "A", "B"]
    assert [row[:2] for row in body] == [["f", "4"], ["g", "2"], ["h", "3"]]
    assert tallies == ["+/=/-", "", "", "1/0/2"]
    assert ranks == ["mean rank", "", "**1.33**", "1.67"]


@pytest.mark.parametrize(
    ("fixed", "tables"),
    [
        ([("g", 30)], [["f"], ["f", "g"]]),
        ([("g", 3), ("h", 10)], [["g", "h"], ["f"], ["f"]]),
    ],
)
def test_scalable_functions_keep_a_table_for_each_dimension(here, fixed, tables):
    study("s", on_problems(("f", 10), ("f", 30), *fixed))
    printed = command("table", "s", "--baseline", "A", "--format", "markdown").out
    each = printed.split("| function")[1:]
    assert [re.findall(r"^\| ([fgh]) ", table, re.MULTILINE) for table in each] == tables


@pytest.mark.parametrize("function", ["sphere", "cec2017_f1"])
def test_the_best_mark_agrees_with_the_rank_near_the_floor(here, function):
    study("s", {("A", function): [0, 0, 1.4e-8, 1.4e-8], ("B", function): [9e-9] * 4})
    table = defarm.table("s", baseline="B")
    assert table["mean_rank"].tolist() == [2, 1]
    assert table["is_best_mean"].tolist() == [False, True]


def test_without_a_correction_no_p_depends_on_the_other_rows(here):
    base = [1, 1, 2, 3, 4, 5, 6, 7]
    runs = {("A", "f"): base}
    for label in "BCDEFGHI":
        runs[label, "f"] = [error + gap for error, gap in zip(base, [5, 6] * 4, strict=True)]
    study("s", runs)
    options = {"test": "ttest", "correction": "none"}
    (alone,) = defarm.compare("s", only={"algorithm": ["A", "B"]}, **options)["p"]
    assert alone == pytest.approx(scipy.stats.ttest_rel(base, runs["B", "f"]).pvalue)
    assert set(defarm.compare("s", **options)["p"]) == {alone}
