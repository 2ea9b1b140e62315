"""Protocols, scores, the organisers' files and the audit against their results."""

import itertools
import json
from pathlib import Path

import iohinspector
import numpy as np
import pytest
from helpers import ROOT, cells, command, needs_data
from made_up import study

import defarm
from defarm.analysis.published.agreement import Estimate, is_within_chance
from defarm.analysis.statistics import scoring_rules as rules
from defarm.job.planning import plan_job
from defarm.job.reading import JobSource, read_job
from defarm.papers.competitions import ENTRIES, figures
from defarm.papers.protocols import PROTOCOLS


def plan(**job):
    return plan_job(JobSource({"algorithms": "de"} | job, "job", Path.cwd())).plan


def run(out="out", **job):
    return defarm.submit({"algorithms": "de", "seeds": 2} | job, out, in_process=True)


@pytest.mark.parametrize(
    ("name", "problems", "runs", "evaluations"),
    [
        ("cec2014", 120, 51, 30 * 51 * 1_900_000),
        ("CEC2017", 116, 51, 29 * 51 * 1_900_000),
        ("cec2022", 24, 30, 12 * 30 * 1_200_000),
        ("cec2026", 29, 25, 217_500_000),
        ("coco", 144, 15, 24 * 15 * 800_000),
    ],
)
def test_a_protocol_is_a_whole_job(name, problems, runs, evaluations):
    planned = plan(protocol=name)
    assert len(planned) == problems and set(map(len, planned.values())) == {runs}
    assert sum(cell.settings.budget * runs for cell in planned) == evaluations
    assert {cell.settings.stop_at_target for cell in planned} == {name != "cec2026"}
    assert "cec2017_f2" not in {cell.function for cell in planned}


def test_a_job_chooses_within_its_protocol():
    (cell,) = plan(protocol="cec2022", functions="cec2022_f3", dimensions=20)
    assert cell.settings.budget == 10**6
    blocks = [{"functions": "cec2017", "dimensions": 10}, {"dimensions": 50, "seeds": 3}]
    assert (
        sorted(map(len, plan(protocol="cec2017", problems=blocks).values())) == [3] * 29 + [51] * 29
    )
    first, seeds = next(iter(plan(protocol="coco", instances=[7, 9], budget="100 * dim").items()))
    assert (first.settings.instances, len(seeds), first.settings.budget) == ([7, 9], 2, 200)
    official = [next(iter(plan(protocol="coco"))).settings.instance(k) for k in range(15)]
    assert official == [1, 2, 3, 4, 5, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110]


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ({"protocol": "cec2025"}, "unknown protocol"),
        ({"protocol": 2017}, "protocol: must be one of"),
        ({"protocol": "cec2026", "dimensions": 10}, "CEC 2026 has no 10, only 30"),
        ({"protocol": "cec2017", "functions": "cec2017_f2"}, "not part of CEC 2017"),
        ({"protocol": "cec2017", "problems": {"functions": "sphere"}}, "not part of CEC 2017"),
        ({"problems": {"protocol": "coco"}}, "belongs at the top"),
        ({"algorithms": {"de": {"protocol": "coco"}}}, "belongs at the top"),
        ({"dimensions": 10}, r"belongs in a \[\[problems\]\] block"),
    ],
)
def test_a_wrong_protocol_is_refused(job, cause):
    with pytest.raises(defarm.DefarmError, match=cause):
        plan(**job)


def test_checkpoints_by_hand():
    assert PROTOCOLS["cec2017"].checkpoints(10, 100_000)[:6] == [1e3, 2e3, 3e3, 5e3, 1e4, 2e4]
    assert PROTOCOLS["cec2022"].checkpoints(10, 200_000)[::5] == [200, 2000, 20_000, 200_000]
    assert PROTOCOLS["cec2022"].checkpoints(10, 200_000)[1:4] == [316, 502, 796]
    assert PROTOCOLS["cec2022"].checkpoints(20, 10**6)[::5] == [125, 2500, 50_000, 10**6]
    assert PROTOCOLS["cec2026"].checkpoints(30, 300_000) == list(range(300, 300_001, 300))


def test_the_2022_reports_example():
    ranks = np.array([[12, 7, 5, 2], [10, 9, 6, 3], [11, 8, 4, 1]])
    errors, evaluations = np.where(ranks > 6, 0, 7.0 - ranks), np.where(ranks > 6, 100 - ranks, 1)
    assert rules.points_2022(errors, evaluations).tolist() == [16, 18, 14]
    assert rules.points_2022(np.zeros((2, 3)), np.ones((2, 3))).tolist() == [4.5, 4.5]


def test_the_2017_score_of_two_entrants_is_the_organisers():
    problems = [(f, n) for f in PROTOCOLS["cec2017"].functions for n in (10, 30, 50, 100)]
    entries = ("EBOwithCMAR", "LSHADE-cnEpSin")
    means = [[figures()[e, f, n][10_000 * n].mean for f, n in problems] for e in entries]
    first_half, _ = rules.halves_2017(np.array(means), [n for _, n in problems])
    assert first_half.round(3).tolist() == [50, 46.816]


def test_the_2026_rule_pair_by_pair():
    steps = np.random.default_rng(0).integers(0, 9, (3, 4, 6))
    curves = np.minimum.accumulate(steps, axis=2).astype(float)
    accuracy, speed = np.zeros(3), np.zeros(3)
    for a, b in itertools.permutations(np.ndindex(3, 4), 2):
        higher = max(curves[a][-1], curves[b][-1])
        times = [np.flatnonzero(curves[each] <= higher)[0] for each in (a, b)]
        accuracy[a[0]] += (1 + np.sign(curves[b][-1] - curves[a][-1])) / 2
        speed[a[0]] += (1 + np.sign(times[1] - times[0])) / 2
    np.testing.assert_array_equal(rules.points_2026(curves), [accuracy, speed])
    assert accuracy.sum() + speed.sum() == 12 * 11


def test_scores_of_a_folder_by_hand(here):
    runs = {
        ("A", "f", 10): [{1: 9, 400: 0}, {1: 9, 100: 4, 1000: 4}],
        ("B", "f", 10): [{1: 9, 200: 1e-9}, {1: 9, 700: 2, 1000: 2}, 0],
        ("A", "g", 30): [3, 3],
        ("B", "g", 30): [1, 7],
    }
    study("s", {(*key, 1): each for key, each in runs.items()}, budget=1000)

    def scores(rule, **options):
        frame = defarm.score("s", rule, **options).set_index("algorithm").sort_index()
        return frame.drop(columns=["rule", "problems"]).to_dict("list")

    # Means 2, 3 and 1, 4: weighted 0.8 and 0.9. Ranks 2, 1 and 1, 2: weighted 0.4 and 0.5.
    assert scores("cec2017")["score"] == pytest.approx([100, 50 * 8 / 9 + 40])
    # On f the order is B0, A0, B1, A1; on g it is B0, A0 = A1, B1.
    assert scores("cec2022") == {"score": [1 + 2, 3 + 2]}
    # A0 and B0 tie at the floor, and B0 is there first. A1 is the first to reach its own 4.
    assert scores("cec2026", only="function=f") == {
        "score": [6.5, 5.5],
        "accuracy": [2.5, 3.5],
        "speed": [4, 2],
        "rank_sum": [1, 2],
    }
    ended = command("score", "s", "--rule", "cec2022")
    assert "only the seeds that all algorithms have" in ended.err and "not part of CEC" in ended.err
    assert "cannot be rebuilt" in ended.out
    assert "names no protocol" in command("score", "s").err


def read(path):
    return np.loadtxt(next(Path("out/cec").rglob(path)), ndmin=2)


def errors_at(results, function, counts):
    rows = results.improvements(function=function).groupby("seed")
    return np.transpose(
        [[each["best_error"][each["evaluations"] <= n].min() for n in counts] for _, each in rows]
    )


def test_the_files_of_2017(here):
    results = run(protocol="cec2017", functions=["cec2017_f3", "cec2017_f5"], dimensions=10)
    ended = command("export", "out", "--format", "cec")
    assert "covers 2 of the 116 problems" in ended.err and "51 runs" in ended.err
    counts = [1000, 2000, 3000, 5000, *range(10_000, 100_001, 10_000)]
    np.testing.assert_array_equal(read("de_5_10.txt"), errors_at(results, "cec2017_f5", counts))
    assert read("de_3_10.txt")[-1].tolist() == [0, 0]
    assert (
        "none of these" in command("export", "out", "--format", "cec", "--protocol", "cec2026").err
    )


def test_the_files_of_2022(here):
    trials = run(protocol="cec2022", functions=["cec2022_f1", "cec2022_f4"], dimensions=10).trials
    defarm.export("out", format="cec")
    solved, unsolved = read("de_1_10.txt"), read("de_4_10.txt")
    assert solved.shape == (17, 2) and solved[15].tolist() == [1e-8, 1e-8]
    assert solved[16].tolist() == trials["evaluations_to_target"][:2].tolist()
    assert unsolved[15:].tolist() == [trials["best_error"][2:].tolist(), [200_000, 200_000]]


@pytest.mark.slow
def test_the_files_of_2026_count_functions_to_29(here):
    labels = {"../a b": "de", "jso": "jso"}
    results = run(protocol="cec2026", functions=["cec2017_f4", "cec2017_f30"], algorithms=labels)
    assert command("export", "out", "--format", "cec").code == 0
    names = {path.name for path in Path("out/cec").rglob("jso*.txt")}
    assert names == {"jso_CEC26_SOP_F3.txt", "jso_CEC26_SOP_F29.txt"}
    rows = results.improvements(algorithm="../a b", function="cec2017_f30", seed=1)
    counts = [100, *range(300, 300_001, 300)]
    expected = [rows["best_error"][rows["evaluations"] <= n].min() for n in counts]
    assert read("a-b_CEC26_SOP_F29.txt")[:, 1].tolist() == expected
    assert "cec2017_f(J + 1)" in next(Path("out/cec").rglob("README.txt")).read_text()
    assert defarm.score("out")["score"].sum() == 2 * 4 * 3


def test_a_departure_from_the_protocol_is_told_everywhere(here):
    run(protocol="cec2022", functions="cec2022_f4", budget=300, algorithms=["de", "jde"])
    defarm.merge(["out"], "merged")
    for words in (["table"], ["score"], ["export", "--format", "cec"]):
        assert "departs from the protocol of CEC 2022 in budget" in command(*words, "merged").err


def overview(folder):
    manager = iohinspector.DataManager()
    manager.add_folder(str(defarm.export(folder)))
    assert len(manager.load(monotonic=True)) > 0
    return sorted(manager.overview.select("function_id", "instance").rows())


def test_ioh_gets_true_ids_and_instances_with_any_seed(here):
    blocks = [{"functions": ["bbob_f21", "bbob_f3"], "instances": [5, 101, 7]}]
    settings = {"budget": 100, "seeds": [0, 2**62]}
    run("one", problems=[blocks[0] | {"dimensions": 2}], **settings)
    assert overview("one") == [(3, 5), (3, 101), (21, 5), (21, 101)]
    blocks += [{"functions": ["cec2017_f3", "peaks"]}]
    run("two", problems=[block | {"dimensions": 2} for block in blocks], **settings)
    assert overview("two")[4:] == [(1703, 1), (1703, 1), (10_001, 1), (10_001, 2)]
    described = json.loads(next(Path("two/ioh").rglob("IOHprofiler_f3_*.json")).read_text())
    assert sorted(each["seed"] for each in described["scenarios"][0]["runs"]) == [0, 2**62]


def test_the_stricter_test():
    # Three standard errors are 4.24.
    assert is_within_chance(Estimate(10, 3, 9), Estimate(14.2, 3, 9))
    assert not is_within_chance(Estimate(10, 3, 9), Estimate(14.3, 3, 9))
    assert is_within_chance(Estimate(10, np.nan, 9), Estimate(14.2, 3, 9))
    assert is_within_chance(Estimate(320, 0, 9), Estimate(315.2, 0, 9), rounding=5)


def test_the_audit_finds_an_entry_by_its_settings_and_gives_credit(here):
    labels = {"mine": "jso", "jSO": {"use": "jso", "H": 6}, "de": "de"}
    run(protocol="cec2017", functions="cec2017_f5", dimensions=10, algorithms=labels, seeds=5)
    mine, other = defarm.audit("out").to_dict("records")
    assert (mine["algorithm"], mine["entry"], mine["verdict"]) == ("mine", "jSO", "agrees")
    assert mine["paper_mean"] == pytest.approx(1.756, abs=1e-3) and mine["within_3_se"]
    assert (other["verdict"], other["not_run_because"]) == ("not run", "other H")
    ended = command("audit", "out")
    assert "Brest" in ended.out and "to check against: de." in ended.out
    assert "fewer runs than published" in ended.err
    assert "Brest" in defarm.report("out").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("SHADE", ("cec2005_f10", 30)),
        ("CoDE", ("cec2005_f3", 30)),
        ("L-SHADE-1.0.0", ("cec2014_f9", 10)),
        ("LSHADE-cnEpSin", ("cec2017_f7", 10)),
        ("NL-SHADE-LBC", ("cec2022_f4", 10)),
        ("L-SRTDE", ("cec2017_f10", 30)),
        ("j2020", ("cec2020_f3", 10)),
    ],
)
def test_each_winner_reproduces_a_published_cell(here, name, function):
    block = dict(zip(("functions", "dimensions"), function, strict=True))
    (budget,) = figures()[name, *function]
    run(algorithms=ENTRIES[name].use, problems=block, seeds=25, budget=budget)
    (row,) = defarm.audit("out").to_dict("records")
    assert row["verdict"] == "agrees" and row["within_3_se"] and row["mean"] > 1


def test_the_template_has_the_winners(here):
    assert command("new", "cec2026").code == 0
    used = {cell.params["use"] for cell in plan_job(read_job(Path("cec2026.toml"))).plan}
    assert used >= {"lsrtde", "rdex", "rde26"}


def test_every_competitions_job_has_trials(here, made_up_cec2017c):
    needs_data("cec2013")
    assert all(cells(read_job(path).document) for path in (ROOT / "jobs/competitions").iterdir())


@pytest.mark.parametrize("setting", [{"repair": "none"}, {"x0": [0] * 10}])
def test_a_run_under_other_rules_is_told_beside_protocols_and_quoted_entries(here, setting):
    block, (key,) = {"functions": "cec2017_f5", "dimensions": 10} | setting, setting
    run("held", protocol="cec2017", problems=block, algorithms="jso", seeds=1)
    assert f"protocol of CEC 2017 in {key}." in command("table", "held").err
    assert defarm.audit("held")["not_run_because"].tolist() == [f"other {key}"]
    run("free", problems=block, budget=100_000, seeds=1)
    assert f"quoted ones in {key}," in command("table", "free", "--published", "jSO").err


def test_a_protocol_holds_while_its_results_stand_beside_a_later_job(here):
    block = {"functions": "cec2017_f5", "dimensions": 10}
    job = {"problems": block, "budget": 300, "target": 1e-8, "stop_at_target": True}
    run(protocol="cec2017", **job)
    run(algorithms="jde", **job)
    assert "departs from the protocol of CEC 2017 in budget" in command("table", "out").err
    run(algorithms=["de", "jde"], **job)
    assert "protocol" not in command("table", "out").err


def test_a_score_says_how_to_choose_among_swept_populations(here):
    algorithms = {"de": {"population": [20, 30]}, "jde": {"population": 25}}
    run(protocol="cec2022", functions="cec2022_f4", budget=300, algorithms=algorithms)
    assert "--only population=20,25" in command("score", "out").err
    assert len(defarm.score("out", only={"population": [20, 25]})) == 2
