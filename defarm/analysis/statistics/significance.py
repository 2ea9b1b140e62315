"""`defarm compare`: significance tests between a baseline and each other algorithm, case by case.

`TESTS` describes each test. `against_baseline` makes it for each pair, and then judges the whole
family together, since Holm's correction depends on all of them.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # it loads `stats` on first use, which takes longer than a plain table does

from defarm.analysis.data import Floats, caveats
from defarm.analysis.data.checkpoints import At, at_checkpoint
from defarm.analysis.data.digits import rounding_caveat
from defarm.analysis.data.imported import is_imported
from defarm.analysis.data.order import (
    RUN_ORDER,
    Sample,
    nearly_tie,
    paired_places,
    pooled_places,
)
from defarm.analysis.data.study import (
    FLOOR,
    Case,
    Folder,
    Study,
    check_floor,
    open_study,
    power_of_two_near,
)
from defarm.analysis.render.grid import ABSENT, Grid, by_case, number
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.analysis.statistics import exact
from defarm.analysis.statistics.exact import PERMUTATION, permutation_mark, permutation_note
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only
from defarm.words import counted

ALPHA = 0.05
CORRECTIONS = ("holm", "none")
_CLUSTERED = 1e-3
_MOST_TO_PERMUTE = 500


# Each takes the baseline's numbers and the rival's, where lower is better.
# It returns p and the effect. A positive effect favours the rival.
def _signed_rank(base: Floats, rival: Floats) -> tuple[float, float]:
    gains = (base - rival)[base != rival]
    ranks = scipy.stats.rankdata(np.abs(gains))
    return exact.signed_rank_p(gains), (np.sign(gains) * ranks).sum() / ranks.sum()


def _rank_sum(base: Floats, rival: Floats) -> tuple[float, float]:
    result = scipy.stats.mannwhitneyu(base, rival)
    return result.pvalue, 2 * result.statistic / (len(base) * len(rival)) - 1


def _paired_t(base: Floats, rival: Floats) -> tuple[float, float]:
    gains = base - rival
    p = scipy.stats.ttest_rel(base, rival).pvalue
    return p, float(np.mean(gains) / np.std(gains, ddof=1))


def _welch_t(base: Floats, rival: Floats) -> tuple[float, float]:
    spread = np.sqrt((np.var(base, ddof=1) + np.var(rival, ddof=1)) / 2)
    p = scipy.stats.ttest_ind(base, rival, equal_var=False).pvalue
    return p, (np.mean(base) - np.mean(rival)) / spread


def _has_ties(base: Floats, rival: Floats) -> bool:
    both = np.concatenate([base, rival])
    return len(np.unique(both)) < len(both)


def _is_clustered(base: Floats, rival: Floats) -> bool:
    """Says whether some results nearly tie, as they do at the floor or in one local minimum."""
    both = np.sort(np.concatenate([base, rival]))
    return bool(np.diff(both).min() <= _CLUSTERED * np.ptp(both))


def _losses(base: Sample, rival: Sample) -> tuple[Floats, Floats]:
    return base.losses, rival.losses


class Test(NamedTuple):
    title: str
    effect: str
    paired: bool
    numbers: Callable[[Sample, Sample], tuple[Floats, Floats]]  # what `run` is given
    run: Callable[[Floats, Floats], tuple[float, float]]
    least_p: Callable[[int, int], float]  # that samples of these sizes can give
    by_moments: bool = False  # whether it uses means and variances, and not ranks
    # Where SciPy's p can be too small, and the permutation test that then checks it.
    is_unsafe: Callable[[Floats, Floats], bool] = lambda base, rival: False
    permutation_p: Callable[[Floats, Floats], float] = exact.paired_p


def _needs_two(n: int, m: int) -> float:
    """A t-test can give any p, once each side has two runs."""
    return 1.0 if min(n, m) < 2 else 0.0


TESTS = {
    "wilcoxon": Test(
        title="Wilcoxon signed-rank test",
        effect="rank-biserial correlation",
        paired=True,
        numbers=paired_places,
        run=_signed_rank,
        least_p=lambda n, _: 2.0 ** (1 - n),
    ),
    "ttest": Test(
        title="Paired t-test",
        effect="Cohen's dz",
        paired=True,
        numbers=_losses,
        run=_paired_t,
        least_p=_needs_two,
        by_moments=True,
        is_unsafe=_is_clustered,
        permutation_p=exact.paired_p,
    ),
    "welch": Test(
        title="Welch's t-test",
        effect="Cohen's d",
        paired=False,
        numbers=_losses,
        run=_welch_t,
        least_p=_needs_two,
        by_moments=True,
        is_unsafe=lambda base, rival: len(base) != len(rival) or _is_clustered(base, rival),
        permutation_p=exact.welch_p,
    ),
    "ranksum": Test(
        title="Wilcoxon rank-sum test",
        effect="Cliff's delta",
        paired=False,
        numbers=pooled_places,
        run=_rank_sum,
        least_p=lambda n, m: 2 / math.comb(n + m, n),
        is_unsafe=_has_ties,
        permutation_p=exact.rank_sum_p,
    ),
}
_UNPAIRED = {"wilcoxon": "ranksum", "ttest": "welch"}  # for imported runs


class Finding(NamedTuple):
    """What one test has found. By default, it could not be made."""

    p: float = np.nan
    effect: float = np.nan
    permutation_p: float = np.nan  # only where p is in doubt


def run_test(test: Test, base: Floats, rival: Floats, alpha: float = ALPHA) -> Finding:
    both = np.concatenate([base, rival])
    if len(base) == 0 or not np.isfinite(both).all():
        return Finding()
    if np.array_equal(base, rival) or (both == both[0]).all():
        return Finding(p=1.0, effect=0.0)
    unit = power_of_two_near(both) if test.by_moments else 1.0
    with warnings.catch_warnings(action="ignore"):  # about samples too small or too alike
        base = base / unit
        rival = rival / unit
        p, effect = test.run(base, rival)
        claims_something = p < exact.loosest_level(alpha)
        if claims_something and len(both) <= _MOST_TO_PERMUTE and test.is_unsafe(base, rival):
            return Finding(p=p, effect=effect, permutation_p=test.permutation_p(base, rival))
    return Finding(p=p, effect=effect)


def find_baseline(study: Study, baseline: str | None) -> str:
    if baseline is None:
        return study.algorithms[0]
    # Where the sizes of a population are compared, the job's own label stands for the first.
    first_sizes: dict[str, str] = {}
    for cell, label in study.size_labels.items():
        first_sizes.setdefault(cell.algorithm, label)
    baseline = choose("baseline", baseline, [*study.algorithms, *first_sizes])
    return first_sizes.get(baseline, baseline)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DefarmError(f"alpha must lie between 0 and 1; got {alpha}")


def prepare_tests(study: Study, at: At, floor: float) -> Study:
    """Checks the floor, and returns the study as it stood at the checkpoint."""
    study.refuse_if_raced()
    check_floor(floor)
    study.warn(*caveats.floor_without_optimum(study.trials, floor))
    return at_checkpoint(study, at, floor)


class _Pair(NamedTuple):
    """The baseline and one rival on one case, as their test takes them."""

    case: Case
    population: int | None  # if either of the two has several
    label: str  # the rival's
    test: str
    base: Sample
    rival: Sample


def _pairs(study: Study, baseline: str, test: str, floor: float) -> Iterator[_Pair]:
    """Yields each pair once, though two algorithms may stand beside every population of a third."""
    seen = set()
    for case in study.cases:
        if baseline not in case.runs:
            continue
        problem = (case.function, case.dimension)
        for label, runs in case.runs.items():
            is_swept = (label, *problem) in study.swept or (baseline, *problem) in study.swept
            population = case.population if is_swept else None
            if label == baseline or (label, problem, population) in seen:
                continue
            seen.add((label, problem, population))
            base_runs = case.runs[baseline]
            both = (base_runs, runs)
            name = _UNPAIRED.get(test, test) if any(map(is_imported, both)) else test
            if TESTS[name].paired and not base_runs.index.equals(runs.index):
                base_runs, runs = base_runs.align(runs, join="inner", axis=0)  # the shared seeds
            yield _Pair(
                case=case,
                population=population,
                label=label,
                test=name,
                base=case.sample(base_runs, floor, sides=both),
                rival=case.sample(runs, floor, sides=both),
            )


def _warn_of_few_seeds(study: Study, frame: pd.DataFrame, alpha: float, is_corrected: bool) -> None:
    sizes = frame[["test", "baseline_runs", "runs"]].itertuples(index=False)
    least = np.array([TESTS[test].least_p(n, m) if n else 1.0 for test, n, m in sizes])
    tests = int(frame["p"].notna().sum()) if is_corrected else 1
    if len(frame) and least.min() * max(tests, 1) >= alpha:
        over = f", once corrected for {tests:,} tests" if tests > 1 else ""
        study.warn(f"with so few seeds, no difference can be significant at {alpha:g}{over}.")
    elif few := int((least >= alpha).sum()):
        study.warn(f"in {few:,} of {len(frame):,} tests, the seeds are too few for significance.")


def _verdicts(findings: list[Finding], alpha: float, is_corrected: bool) -> pd.DataFrame:
    """Judges a family of tests together."""
    approximate = np.array([each.p for each in findings], float)
    effect = np.array([each.effect for each in findings], float)
    permuted = np.array([each.permutation_p for each in findings], float)
    p, p_holm = exact.checked(approximate, permuted, alpha, is_corrected)
    is_significant = (p_holm if is_corrected else p) < alpha
    marks = pd.Series(np.where(is_significant, np.where(effect > 0, "+", "-"), "="), dtype=object)
    verdicts = marks.mask(np.isnan(p))
    columns = {"p": p, "p_holm": p_holm, "effect": effect, "verdict": verdicts}
    return pd.DataFrame(columns).assign(is_permuted=p > approximate)


def _findings(pair: _Pair, alpha: float) -> tuple[Finding, Finding]:
    """Tests the pair's results as they are, and then without their last digits."""
    test = TESTS[pair.test]
    finding = run_test(test, *test.numbers(pair.base, pair.rival), alpha)
    if not nearly_tie([pair.base, pair.rival]):
        return finding, finding
    return finding, run_test(test, *test.numbers(pair.base.rounded(), pair.rival.rounded()), alpha)


def _has_infeasible_runs(pair: _Pair) -> bool:
    return not (pair.base.is_feasible.all() and pair.rival.is_feasible.all())


def _described(pairs: list[_Pair], baseline: str) -> pd.DataFrame:
    """Returns a row for each pair, which says what was tested."""
    columns = {
        "function": [pair.case.function for pair in pairs],
        "dimension": [pair.case.dimension for pair in pairs],
        "population": pd.array([pair.population for pair in pairs], "Int64"),
        "algorithm": [pair.label for pair in pairs],
        "baseline": [baseline] * len(pairs),
        "test": [pair.test for pair in pairs],
        "runs": [len(pair.rival) for pair in pairs],
        "baseline_runs": [len(pair.base) for pair in pairs],
    }
    return pd.DataFrame(columns) if pairs else pd.DataFrame(columns=list(columns))


def _with_violations(frame: pd.DataFrame, pairs: list[_Pair]) -> pd.DataFrame:
    return frame.assign(
        feasible=[pair.rival.is_feasible.sum() for pair in pairs],
        baseline_feasible=[pair.base.is_feasible.sum() for pair in pairs],
        violation=[pair.rival.mean_violation for pair in pairs],
        baseline_violation=[pair.base.mean_violation for pair in pairs],
    )


def against_baseline(
    study: Study,
    baseline: str,
    test: str = "wilcoxon",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    correction: str = "holm",
) -> pd.DataFrame:
    test = choose("test", test, TESTS)
    correction = choose("correction", correction, CORRECTIONS)
    check_alpha(alpha)
    check_floor(floor)
    is_corrected = correction == "holm"
    pairs = list(_pairs(study, baseline, test, floor))
    infeasible = list(filter(_has_infeasible_runs, pairs))
    if infeasible and TESTS[test].by_moments:
        study.warn("a t-test cannot take runs with no feasible value; use a rank test.")

    findings = [_findings(pair, alpha) for pair in pairs]
    judged = _verdicts([as_stored for as_stored, _ in findings], alpha, is_corrected)
    again = _verdicts([without_noise for _, without_noise in findings], alpha, is_corrected)
    is_noise = judged["verdict"].fillna("") != again["verdict"].fillna("")
    study.warn(*rounding_caveat("verdicts", (p.case.title for p in compress(pairs, is_noise))))

    frame = _described(pairs, baseline).astype({"population": "Int64"}).join(judged)
    _warn_of_few_seeds(study, frame, alpha, is_corrected)
    frame.loc[frame.pop("is_permuted"), "test"] += PERMUTATION
    if any(pair.case.is_constrained for pair in infeasible):
        frame = _with_violations(frame, pairs)
    frame.attrs["correction"] = correction
    frame.attrs["digits"] = study.digits
    frame.attrs["note"] = study.note
    frame.attrs["floor"] = floor if any(case.measure == "error" for case in study.cases) else 0
    return frame


def compare(
    folder: Folder,
    baseline: str | None = None,
    *,
    test: str = "wilcoxon",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    at: At = None,
    only: Only = None,
    correction: str = "holm",
    digits: int | None = None,
) -> pd.DataFrame:
    """Returns one row per case and rival: p, Holm's p, effect, and "+" where the rival is better.

    folder: a results folder.
    baseline: a label, the job's first by default; or one size of a sweep, as "DE population=30".
    test: "wilcoxon" or "ttest", paired by seed; "ranksum" or "welch", unpaired.
    alpha: the significance level.
    floor: errors below it tie.
    at: for results before the end: 5000 evaluations, or "10%" of the budget.
    only: a part of the study, such as {"dimension": [10, 30]}.
    correction: "holm" judges by Holm's p, over all the rows; "none" by each row's own p.
    digits: rounds each run's result to this many significant digits, so that noise ties.
    """
    study = open_study(folder, only, digits).for_comparison(baseline)
    study = prepare_tests(study, at, floor)
    tests = against_baseline(study, find_baseline(study, baseline), test, alpha, floor, correction)
    return with_notebook_view(
        study.with_caveats(tests), lambda frame: [comparison_grid(frame, alpha)]
    )


_IN_WORDS = {"+": "+ better", "=": "=", "-": "- worse"}


def tally(verdicts: pd.Series) -> str:
    return "/".join(str((verdicts == verdict).sum()) for verdict in "+=-")


def _tests_in(frame: pd.DataFrame) -> list[Test]:
    """Returns the test, and after it that for imported runs if it is another."""
    names = {name.removesuffix(PERMUTATION) for name in frame["test"].unique()}
    return [test for name, test in TESTS.items() if name in names]


def describe_tests(frame: pd.DataFrame, alpha: float, correction: str) -> str:
    test, *unpaired = _tests_in(frame)
    tests = int(frame["p"].notna().sum())
    pairing = ", paired by seed," if test.paired else ""
    if unpaired:
        pairing += f" or for imported runs {unpaired[0].title},"
    corrected = f"p is Holm-corrected over {counted(tests, 'test')}"
    return (
        f"{test.title}{pairing} against {frame['baseline'].iloc[0]}: "
        f"+ better, - worse, = no significant difference at {alpha:g}. "
        f"{corrected if correction == 'holm' else 'p is not corrected for the number of tests'}."
    )


def _against(ours: object, baselines: object) -> str:
    return f"{ours} vs {baselines}"


def _lines(row: pd.Series, correction: str) -> dict[str, str]:
    """Returns the printed lines of one test, by their names."""
    lines = {"verdict": "no test", "runs": str(row["runs"])}
    if not np.isnan(row["p"]):
        p = row["p_holm"] if correction == "holm" else row["p"]
        lines["verdict"] = _IN_WORDS[row["verdict"]]
        lines["p"] = f"{p:.2g}{permutation_mark(row['test'])}"
        lines["effect"] = f"{row['effect']:+z.2f}"
    if row["runs"] != row["baseline_runs"]:
        lines["runs"] = _against(row["runs"], row["baseline_runs"])
    if "feasible" in row:
        lines["feasible"] = _against(row["feasible"], row["baseline_feasible"])
        violations = [row["violation"], row["baseline_violation"]]
        if np.isfinite(violations).any():
            lines["violation"] = _against(*map(number, violations))
    return lines


def comparison_grid(frame: pd.DataFrame, alpha: float = ALPHA) -> Grid:
    if frame.empty:
        caption = "No other algorithm has results beside the baseline's."
        return Grid(caption=caption, header=["function"], rows=[], labels=1)
    rivals = frame["algorithm"].unique().tolist()
    correction = frame.attrs["correction"]
    tests = _tests_in(frame)
    effect = " or ".join(test.effect for test in tests)
    counts = {*frame["runs"], *frame["baseline_runs"]}
    shown = ["verdict", "p", "effect"]
    if len(counts) > 1:
        shown.append("runs")
    if "feasible" in frame:
        shown += ["feasible", "violation"]

    def cells(case: pd.DataFrame) -> list[list[str]]:
        columns = [_lines(case.loc[a], correction) if a in case.index else {} for a in rivals]
        return [[name, *(lines.get(name, ABSENT) for lines in columns)] for name in shown]

    header, rows = by_case(frame, cells, extra=1)
    naming = len(header) - 1  # the columns that name the case; the next one names the line
    blank = [""] * naming
    for row in rows:
        if row[naming] != shown[0]:  # a case is named only on its first line
            row[:naming] = blank
    tallies = [tally(frame.loc[frame["algorithm"] == a, "verdict"]) for a in rivals]
    rows.append(["+/=/-", *blank, *tallies])
    caption = describe_tests(frame, alpha, correction) + permutation_note(frame["test"])
    caption += f" The effect is {effect}; above 0 is better."
    if len(counts) == 1:
        caption += f" Each side has {counted(min(counts), 'run')}."
    if "feasible" in frame:
        caption += (
            " The feasible runs, and the others' mean violation, are set against the baseline's."
        )
        if not tests[0].by_moments:
            caption += RUN_ORDER
    if floor := frame.attrs["floor"]:
        caption += f" Errors below {floor:g} tie."
    caption += frame.attrs["note"]
    return Grid(
        caption=caption,
        header=[*header, *rivals],
        rows=rows,
        labels=len(header),
        footer=1,
        depth=len(shown),
    )
