"""A table is read as a whole: each row and column is used or named, or the reading stops."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import command

import defarm
from defarm.importing.numbers import number_in

HEAD = "function,dimension,error"


def run_import(content, *flags, name="t.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return command("import", name, "--into", "out", "--label", "A", *flags)


def stored(column="best_error"):
    return defarm.load("out").trials.sort_values(["function", "seed"])[column].tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_errors(separator, *errors):
    rows = [HEAD.split(","), *(["sphere", "2", error] for error in errors)]
    return "\n".join(map(separator.join, rows))


def with_column(name, *cells):
    """Its rows have the errors 1.5, 2.5 and so on."""
    rows = (f"sphere,2,{k + 1.5},{cell}" for k, cell in enumerate(cells))
    return "\n".join([f"{HEAD},{name}", *rows])


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("1,234,567.5", "point", 1234567.5),
        ("1.234.567,5", "comma", 1234567.5),
        ("1\N{NARROW NO-BREAK SPACE}234,5", "comma", 1234.5),
        ("1'234.5", "point", 1234.5),
        ("12,34,567", "point", 1234567),
        ("\N{MINUS SIGN}1,5D-02", "comma", -0.015),
        ("1,5", "point", None),
        ("0,123", "point", None),
        ("1,234e5", "point", None),
        ("5 449,449", "point", None),
        ("12%", "point", None),
    ],
)
def test_thousands_come_in_groups_of_three(text, mark, number):
    assert number_in(text, mark) == number


@pytest.mark.parametrize(
    ("table", "errors"),
    [
        (with_errors(",", '"1,234"', "950.25"), [1234, 950.25]),
        (with_errors(";", "1.234", "950,25"), [1234, 950.25]),
        (with_errors(";", "1,234", "950,25"), [1.234, 950.25]),
        (with_errors("\t", "1 234", "0.5"), [1234, 0.5]),
        (with_errors(",", "1.234", "950"), [1.234, 950]),
        (with_errors("  ", "1,234", "0,5"), [1.234, 0.5]),
    ],
)
def test_one_decimal_mark_holds_for_the_whole_file(here, table, errors):
    run_import(table, "--budget", 9)
    assert stored() == errors


TWO = with_errors(",", "1.5", "2.5")
SHEET = [HEAD.split(","), ["sphere", 2, 1.5], ["sphere", 2, 2.5]]


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (f"Results; by function, 2024\n\n{TWO}\nSource: ours; all, of it", "Source: ours"),
        (f"{TWO}\nMittelwert,,2.0\n,,\nTotal,2,4.0", "row 4 ('Mittelwert 2.0'), row 6"),
        (f"{TWO}\n{HEAD}", "row 4"),
        (with_column("run", 1, 2, "keskiarvo", "std"), "keskiarvo"),
        (with_column("run", 1, 2) + "\nsphere,2,2.5,2", "repeat an earlier one: 4"),
        (with_column("F,CR", "0.5,0.9", "0.5,0.9"), "F ('0.5'), CR ('0.9')"),
        (with_column("note", "ok", '"slow; rerun"'), "note (2 values)"),
        (with_column("Time (s)", 3.25, 4.75), "Time (s)"),
        (with_column("method", "A", "A", "B"), "1 row whose method is B"),
        (with_column("algorithm", "jSO", "jSO"), "'jSO'"),
        (f"#,{HEAD}\n1,sphere,2,1.5\n2,sphere,2,2.5", "# (2 values)"),
        (f"# {TWO}\n# end".replace(",", " "), "row 4 ('# end')"),
        (workbook(About=[["Made in 2024"]], Runs=SHEET), "'About'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_no_run_is_passed_over_and_named(here, table, named):
    ended = run_import(table, "--budget", 9)
    assert named in ended.err
    assert stored() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("table", "option", "errors"),
    [
        (with_errors(";", "1.234", "950"), "--decimal comma", [1234, 950]),
        (with_errors(",", '"1,234"', "950"), "--decimal point", [1234, 950]),
        (with_column("variant", "a b", "a b", "c"), "--only 'variant=a b'", [1.5, 2.5]),
        (with_column("F,CR", "0.5,0.1", "0.9,0.2"), "--column F,CR=ignore", [1.5, 2.5]),
        (with_column("note", "", "", "mean"), "--only note=", [1.5, 2.5]),
        (with_column("algorithm", "X", "Y"), "--only algorithm=X", [1.5]),
        (with_column("run", 1, 2, "Q1"), "--only 'run!=Q1'", [1.5, 2.5]),
        (with_column("seed", "a3f", "9c", "beef"), "--column seed=run", [1.5, 2.5, 3.5]),
        (with_column("run,NP", "1,5", "1,6"), "--column NP=ignore", [1.5, 2.5]),
        (with_column("run,FEs,NP", "1,9,a", "1,9,b", "1,5,a"), "--column NP=ignore", [1.5, 2.5]),
        (f"{TWO}\nKeskiarvo,2,2", "--only 'function!=Keskiarvo'", [1.5, 2.5]),
        (with_column("time", 1, 2, 1, 2), "--only time=1", [1.5, 3.5]),
        (with_column("best_error", 1, 2), "--column best_error=ignore", [1.5, 2.5]),
        (
            "function,dim,instance,FEs,error\nbbob_f1,2,3,5,8\nbbob_f1,2,3,9,4\nbbob_f1,2,1,9,6",
            "--column FEs=evaluations",
            [4, 6],
        ),
        (with_column("budget", 5, 9), "--only budget=9", [2.5]),
        (with_column("FEs", 5, 9), "--column FEs=spent", [1.5, 2.5]),
        (with_column("FEs", 5, 9), "--only FEs=9", [2.5]),
        (with_column("instance", 1, 2), "--column instance=run", [1.5, 2.5]),
        (with_column("Lauf,FEs", "a,9", "a,5", "b,9"), "--column Lauf=run", [1.5, 3.5]),
        (f"{TWO}\nAlgorithm B\nsphere,2,7", "--only section=1", [1.5, 2.5]),
        (f"{TWO}\n{HEAD}\nsphere,2,7", "--column section=ignore", [1.5, 2.5, 7]),
        (TWO.replace("error", "fitness"), "--column fitness=value", [1.5, 2.5]),
        (workbook(A=SHEET[:2], B=SHEET), "--only sheet=A", [1.5]),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubt_stops_the_import_and_the_option_that_it_names_settles_it(
    here, table, option, errors
):
    assert option in run_import(table, "--budget", 9).err
    assert not Path("out").exists()
    run_import(table, "--budget", 9, *shlex.split(option))
    assert stored() == errors


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("error,function,dimension\n1.5,sphere,2\n#NUM!,sphere,2", "row 3: error must be"),
        (f"{TWO}\nsphere,#REF!,#REF!", "row 4: dimension must be"),
        (f"{TWO}\n,,3.5", "row 4: dimension must be"),
        (with_errors(";", "1,5", "2.5"), "row 3 has 2.5, but row 2 has 1,5"),
        (with_column("budget", "100.000").replace("1.5", "2"), "--decimal"),
        (with_column("algorithm", "A", ""), "row 3 has no algorithm"),
        (with_column("note", '"', "a", '"'), "quotation mark"),
        (f"{TWO}\nfunction,error,dimension\nsphere,3,2", "row 4 ('function error dimension')"),
    ],
)
def test_a_row_that_cannot_be_read_is_refused_by_its_number(here, table, message):
    assert message in run_import(table, "--budget", 9).err
    assert not Path("out").exists()


def test_a_budget_has_thousands_too(here):
    run_import("function;dimension;budget;error\nsphere;2;100.000;1,5")
    assert stored("budget") == [100_000]


@pytest.mark.parametrize("label", ["#1", "1"])
def test_any_label_picks_its_rows(here, label):
    Path("t.csv").write_text(f"algorithm,{HEAD}\n{label},sphere,2,1.5\n2,sphere,2,100.5")
    assert defarm.import_runs("t.csv", "out", label, budget=9)["mean"].tolist() == [1.5]


def test_each_instance_has_its_own_optimum(here):
    table = "function,dimension,instance,value\nbbob_f1,5,1,79.49\nbbob_f1,5,2,394.49"
    run_import(table, "--budget", 9)
    assert stored() == pytest.approx([0.01, 0.01])


def test_python_takes_the_options_as_mappings(here):
    Path("t.csv").write_text("P;n;e;NP\nsphere;2;1.500;50\nsphere;2;7;60\nsphere;2;9;70")
    roles = {"P": "function", "n": "dimension", "e": "error", "NP": "ignore"}
    frame = defarm.import_runs(
        "t.csv", "out", "A", budget=9, decimal="point", column=roles, only={"NP": [50, 60]}
    )
    assert frame["mean"].tolist() == [4.25]


RUNS = np.sort(np.random.default_rng(0).uniform(1, 90, (14, 4)).round(2), axis=0)[::-1]
WITH_SUMMARY = np.column_stack([RUNS, RUNS.mean(axis=1), RUNS.std(axis=1)]).round(4)
NAMES = ["Run 1", "Run 2", "Run 3", "Run 4", "Moyenne", "Hajonta"]


def lines(matrix, separator, names=None):
    rows = [list(map(str, row)) for row in matrix.tolist()]
    if names:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def import_entry(content, *flags):
    return run_import(content, "--protocol", "cec2017", *flags, name="A_F5_D10.txt")


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("has_runs_in_rows", [False, True])
def test_a_competitions_summaries_are_no_runs(here, separator, has_runs_in_rows):
    table = f"{separator.join(NAMES)}\n{lines(WITH_SUMMARY, separator)}"
    if has_runs_in_rows:
        table = lines(WITH_SUMMARY.T, separator, NAMES)
    ended = import_entry(f"Results of 2017, F5\n{table}Made by us")
    assert "Moyenne, Hajonta" in ended.err
    assert "row 1 ('Results of 2017" in ended.err
    assert stored() == RUNS[-1].tolist()


CHECKPOINTS = [str(500 * share) for share in (1, 2, 3, 5, *range(10, 101, 10))]


@pytest.mark.parametrize(
    ("table", "option"),
    [
        (lines(WITH_SUMMARY, " "), "--column 5,6=ignore"),
        ("A1,A2,A3,A4,B1,B2\n" + lines(WITH_SUMMARY, ","), "--column B1,B2=ignore"),
        (lines(WITH_SUMMARY.T, ",", list("AAAABB")), "--column 5,6=ignore"),
        ("A1_1,A1_2,A1_3,A1_4,A2_1,A2_2\n" + lines(WITH_SUMMARY, ","), "--column A2_1,A2_2=ignore"),
        (f"{lines(RUNS.T, ' ')}# B\n{lines(RUNS.T[:2], ' ')}", "--column 5,6=ignore"),
        (lines(RUNS, ",", CHECKPOINTS), "--budget 50000"),
        (workbook(A=RUNS.tolist(), B=(RUNS + 1).tolist()), "--only sheet=A"),
    ],
    ids=range(7),
)
def test_a_doubt_in_a_competitions_file_is_settled_by_the_option_named(here, table, option):
    assert option in import_entry(table).err
    import_entry(table, *option.split())
    assert stored() == RUNS[-1].tolist()


@pytest.mark.parametrize("cells", [r"\A[^,]+", r"[^,]+\n\Z", r"(?m)^[^,]+", r"(?m)[^,\n]+$"])
def test_a_spreadsheets_error_is_no_name_and_no_comment(here, cells):
    ended = import_entry(re.sub(cells, "#NUM!", lines(RUNS.T, ",")))
    assert ended.code == 2
    assert "#NUM!" in ended.err


def test_gaps_and_notes_may_lie_beside_the_runs(here):
    rows = lines(RUNS, ",").replace("\n", ",,7,checked\n")
    assert "column 7 ('note')" in import_entry(f"r1,r2,r3,r4,,Mean,note\n{rows}").err
    assert stored() == RUNS[-1].tolist()


def test_a_named_run_without_results_is_refused(here):
    assert "names more columns" in import_entry("r1,r2,r3,r4,r5\n" + lines(RUNS, ",")).err


def test_one_run_with_decimal_commas_is_not_two(here):
    table = lines(RUNS[:, :1], " ").replace(".", ",")
    assert "--decimal comma" in import_entry(table).err
    import_entry(table, "--decimal", "comma")
    assert stored() == [RUNS[-1, 0]]


@pytest.mark.parametrize(
    ("name", "cells"), [("violation", ["0", "1e-3"]), ("feasible", ["FALSE", "FALSE"])]
)
def test_infeasible_runs_are_not_taken_for_feasible_ones(here, name, cells):
    ended = run_import(with_column(name, *cells), "--budget", 9, "--column", f"{name}=ignore")
    assert ended.code == 2
    assert "is not feasible" in ended.err


def test_violations_of_zero_are_read(here):
    assert run_import(with_column("violation", "0.0e-05", "0.0e-05"), "--budget", 9).code == 0


def test_a_comment_that_splits_the_runs_into_groups_stops_the_import(here):
    ended = run_import(with_column("comment", "DE", "DE", "PSO", "PSO"), "--budget", 9)
    assert "--only comment=DE" in ended.err


@pytest.mark.parametrize("seed", range(3))
def test_the_advice_on_unnamed_summaries_spares_every_run(here, seed):
    runs = np.sort(np.random.default_rng(seed).random((14, 51)), axis=0)[::-1]
    runs[:, -1] = runs[:, :-1].mean(axis=1) + 0.1 * runs.std(axis=1)  # an ordinary last run
    np.savetxt("A_5_10.txt", np.column_stack([runs, runs.mean(axis=1), runs.std(axis=1)]))
    ended = command("import", "A_5_10.txt", "--into", "o", "--label", "A", "--protocol", "cec2017")
    assert "--column 52,53=ignore" in ended.err
