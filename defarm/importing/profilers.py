"""The data that IOHprofiler and COCO write: an index, and a text file with a block for each run."""

import json
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from defarm.errors import DefarmError
from defarm.importing.bbob_errors import check_error, excess, penalty_weight
from defarm.importing.options import Options
from defarm.importing.runs import Array, Counts, ImportedRun, Reading
from defarm.job.validation import Document
from defarm.papers.protocols import FLOOR, suite_and_number
from defarm.text import decode
from defarm.words import counted

# BBOB's functions, in order, as IOHprofiler calls them.
_IOH_NAMES = (
    "Sphere Ellipsoid Rastrigin BuecheRastrigin LinearSlope AttractiveSector StepEllipsoid "
    "Rosenbrock RosenbrockRotated EllipsoidRotated Discus BentCigar SharpRidge DifferentPowers "
    "RastriginRotated Weierstrass Schaffers10 Schaffers1000 GriewankRosenbrock Schwefel "
    "Gallagher101 Gallagher21 Katsuura LunacekBiRastrigin"
).split()
_MAY_BE_BBOB = ("bbob", "unknown_suite", "no suite", "")
_COCOS_ERRORS = 2  # the column
# The readers below take a log's shape for granted, and raise one of these if it has another.
_FROM_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class _Logged:
    """One run of a log, with what is needed to judge the whole log."""

    algorithm: str
    run: ImportedRun | None  # None if it was not finished
    setup: str = ""  # what else the log says of the algorithm
    attributes: tuple[str, ...] = ()  # the names of what else it says of each run
    lacks_penalty: bool = False  # before its best point
    ends_outside: bool = False  # of BBOB's box


@dataclass(frozen=True)
class _Block:
    """One run's lines in a data file."""

    heading: list[str]
    lines: list[list[str]]

    def column(self, place: int) -> Array:
        return np.array([float(words[place]) for words in self.lines])


def indices_in(files: dict[str, bytes]) -> list[str]:
    """Returns the files that list runs: COCO's .info, and IOHprofiler's .json."""
    return [
        name
        for name, content in files.items()
        if (name.endswith(".info") and b"funcId" in content)
        or (name.endswith(".json") and b'"scenarios"' in content)
    ]


def _beside(index: str, path: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(index), path.replace("\\", "/")))


def _blocks(files: dict[str, bytes], name: str) -> list[_Block]:
    """A line with words begins a run."""
    if name not in files:
        raise DefarmError(f"it names {name}, which is not in the source")
    blocks: list[_Block] = []
    for words in filter(None, map(str.split, decode(files[name]).splitlines())):
        if words[0][0].isdigit():
            blocks[-1].lines.append(words)
        else:
            blocks.append(_Block(heading=words, lines=[]))
    return blocks


def _best_so_far(counts: Array, scores: Array, spent: int, sign: float) -> tuple[Counts, Array]:
    """Returns the evaluations, each once and up to `spent`, and the best score at each."""
    order = np.lexsort((-sign * scores, counts))  # by evaluations, and then with the best last
    best = sign * np.fmin.accumulate(sign * scores[order])
    evaluations = np.append(counts[order], max(spent, counts.max())).astype(np.int64)
    best = np.append(best, best[-1])
    is_kept = np.append(np.diff(evaluations) > 0, True) & np.isfinite(best)
    return evaluations[is_kept], best[is_kept]


def _run(
    function: str, dimension: int, instance: int | None, counts: Counts, best: Array
) -> ImportedRun:
    solved = counts[best <= FLOOR]
    return ImportedRun(
        function=function,
        dimension=dimension,
        evaluations=counts,
        scores=best,
        reached=int(solved[0]) if len(solved) else None,
        instance=instance,
    )


def _is_our_export(about: Document) -> bool:
    return about.get("suite") == "defarm" or bool(suite_and_number(str(about["function_name"])))


def _ioh_function(about: Document, options: Options) -> str:
    number = int(about["function_id"])
    name = str(about["function_name"])
    if _is_our_export(about):
        return name
    suite = str(about.get("suite", ""))
    if suite.lower().startswith("sbox"):
        raise DefarmError(f"it is of the suite {suite}, whose functions are not BBOB's")
    is_named_so = suite.lower() in _MAY_BE_BBOB and _IOH_NAMES[number - 1 : number] == [name]
    if options.protocol == "coco" or is_named_so:
        return f"bbob_f{number}"
    raise DefarmError(
        f"{name} of the suite {suite!r} is none of defarm's functions; if it is BBOB's, say "
        "--protocol coco"
    )


def _penalties(block: _Block, weight: float, dimension: int) -> Array | None:
    """Returns what each line's `raw_y` lacks, or None if the lines do not tell."""
    if not weight:
        return np.zeros(len(block.lines))
    if "x0" not in block.heading:
        return None
    first = block.heading.index("x0")
    return weight * excess(np.column_stack([block.column(first + k) for k in range(dimension)]))


def _ioh_run(
    about: Document, function: str, dimension: int, entry: Document, block: _Block
) -> _Logged:
    """`about` is the whole index, and `entry` what it says of this run."""
    counts = block.column(0)
    scores = block.column(about["attributes"].index("raw_y"))
    final = float(entry["best"]["y"])
    found_at = int(entry["best"]["evals"])
    if not np.isclose(scores, final, rtol=1e-5, atol=1e-9).any():
        raise DefarmError("a run's best result is not in its data file")

    weight = 0.0
    outside = 0.0
    if not _is_our_export(about):
        weight = penalty_weight(function, dimension)
        outside = float(excess(np.array(entry["best"].get("x", []), float)))
    if weight:
        final += weight * outside
    penalties = _penalties(block, weight, dimension)
    if penalties is not None:
        scores += penalties

    sign = -1.0 if about["maximization"] else 1.0
    evaluations, best = _best_so_far(counts, scores, int(entry["evals"]), sign)
    if weight:
        best = np.maximum(best, final)
    elif not np.isclose(best[-1], final, rtol=1e-5, atol=1e-9):
        raise DefarmError("a run's data file has a better result than its best")
    if best[-1] != final or weight:  # the lines have ten decimals only
        best[evaluations >= found_at] = final
    instance = int(entry["instance"]) if function.startswith("bbob") else None
    return _Logged(
        algorithm=str(about["algorithm"]["name"]),
        run=_run(function, dimension, instance, evaluations, best),
        setup=json.dumps([about["algorithm"].get("info"), about.get("experiment_attributes")]),
        attributes=tuple(name for name in about.get("run_attributes", ()) if name != "seed"),
        lacks_penalty=penalties is None,
        ends_outside=outside > 0,
    )


def _of_ioh(files: dict[str, bytes], index: str, options: Options) -> Iterator[_Logged]:
    about = json.loads(decode(files[index]))
    function = _ioh_function(about, options)
    for scenario in about["scenarios"]:
        path = scenario["path"]
        entries = scenario["runs"]
        dimension = int(scenario["dimension"])
        blocks = _blocks(files, _beside(index, path))
        if len(blocks) != len(entries):
            raise DefarmError(f"it lists {len(entries)} runs, and {path} has {len(blocks)}")
        is_checked = _is_our_export(about)  # otherwise one best point must show that it is BBOB
        for entry, block in zip(entries, blocks, strict=True):
            logged = _ioh_run(about, function, dimension, entry, block)
            point = np.array(entry["best"].get("x", []), float)
            if logged.run and not is_checked and len(point) == dimension:
                check_error(function, int(entry["instance"]), point, logged.run.scores[-1])
                is_checked = True
            yield logged


def _finished_blocks(blocks: list[_Block], is_finished: list[bool], path: str) -> list[_Block]:
    """An unfinished run may or may not have reached the data file, or the index."""
    if len(blocks) == sum(is_finished):
        return blocks
    if len(blocks) - len(is_finished) not in (0, 1):
        raise DefarmError(f"it lists {len(is_finished)} runs, and {path} has {len(blocks)}")
    return [block for block, is_kept in zip(blocks, is_finished, strict=False) if is_kept]


def _coco_runs(
    files: dict[str, bytes], index: str, line: str, about: dict[str, str]
) -> Iterator[_Logged]:
    """The line names a data file, and then has INSTANCE:EVALUATIONS|ERROR for each finished run."""
    if about.get("suite", "bbob").lower() != "bbob" or not 1 <= int(about["funcId"]) <= 24:
        raise DefarmError("of COCO's suites, defarm has only bbob")
    algorithm = about.get("algId", "")
    function = f"bbob_f{int(about['funcId'])}"
    path, *entries = (word.strip() for word in line.rstrip(", ").split(","))
    is_finished = [not re.fullmatch(r"\d+(:\d*)?", entry) for entry in entries]
    name = _beside(index, path)
    at_targets = _blocks(files, name)
    logs = [_finished_blocks(at_targets, is_finished, path)]
    at_checkpoints = name.removesuffix("dat") + "tdat"
    if at_checkpoints in files:
        logs.append(_finished_blocks(_blocks(files, at_checkpoints), is_finished, at_checkpoints))

    finished = [entry for entry, is_kept in zip(entries, is_finished, strict=True) if is_kept]
    for entry, *blocks in zip(finished, *logs, strict=True):
        instance, spent = map(int, entry.partition("|")[0].split(":"))
        counts = np.concatenate([block.column(0) for block in blocks])
        errors = np.concatenate([block.column(_COCOS_ERRORS) for block in blocks])
        evaluations, best = _best_so_far(counts, errors, spent, sign=1.0)
        run = _run(function, int(about["DIM"]), instance, evaluations, best)
        yield _Logged(algorithm=algorithm, run=run)
    for _ in range(max(len(entries), len(at_targets)) - len(finished)):
        yield _Logged(algorithm=algorithm, run=None)


def _of_coco(files: dict[str, bytes], index: str) -> Iterator[_Logged]:
    about: dict[str, str] = {}
    for line in decode(files[index]).splitlines():
        if "funcId" in line:
            about = dict(re.findall(r"""(\w+) *= *['"]?([^,'"]*)""", line))
        elif line.strip() and not line.startswith("%"):
            yield from _coco_runs(files, index, line, about)


def _of_one_algorithm(logs: list[_Logged], label: str, notes: list[str]) -> list[_Logged]:
    names = list(dict.fromkeys(log.algorithm for log in logs))
    if len(names) != 1 and label not in names:
        listed = ", ".join(names[:12]) or "none"
        raise DefarmError(
            f"it must have one algorithm, or the one that --label names; it has {listed}"
        )
    if len(names) > 1:
        notes.append(f"Passed over the runs of {', '.join(n for n in names if n != label)}.")
        logs = [log for log in logs if log.algorithm == label]
    setups: dict[tuple[str, int], str] = {}
    for log in logs:
        if log.run is None:
            continue
        first = setups.setdefault((log.run.function, log.run.dimension), log.setup)
        if first != log.setup:
            raise DefarmError(
                f"{log.algorithm} has runs on {log.run.function} with two descriptions, {first} "
                f"and {log.setup}; import the folder of each by itself"
            )
    if attributes := sorted({name for log in logs for name in log.attributes}):
        notes.append(f"Passed over the runs' attributes {', '.join(attributes)}.")
    return logs


def _allow_for_the_penalty(logs: list[_Logged], reading: Reading) -> None:
    """Where the log has no points, only the penalty of each run's best point is known."""
    functions = sorted({log.run.function for log in logs if log.run and log.lacks_penalty})
    if not functions:
        return
    lack = f"its log lacks BBOB's penalty outside the box on {', '.join(functions)}"
    if not any(log.ends_outside for log in logs):
        reading.doubts.append(f"{lack}, so errors there before a run's best may be too low")
        return
    reading.doubts.append(f"{lack}, so only the final errors count there")
    reading.only_finals = functions
    for place, run in enumerate(reading.runs):
        if run.function in functions:
            reading.runs[place] = run._replace(
                evaluations=run.evaluations[-1:], scores=run.scores[-1:], reached=None
            )


def read_profiler(files: dict[str, bytes], indices: list[str], options: Options) -> Reading:
    if options.roles or options.only or options.sheet or options.decimal:
        raise DefarmError("--column, --only and --decimal are not for IOHprofiler and COCO data")
    is_coco = indices[0].endswith(".info")

    logs: list[_Logged] = []
    for index in indices:
        try:
            logs += _of_coco(files, index) if is_coco else _of_ioh(files, index, options)
        except DefarmError as error:
            raise DefarmError(f"{index}: {error}") from None
        except _FROM_DAMAGE:
            raise DefarmError(f"{index}, or a file that it names, is damaged") from None

    recorded = "targets" if is_coco else "improvements"
    reading = Reading(runs=[], recorded=recorded, holds=options.holds or "")
    logs = _of_one_algorithm(logs, options.label, reading.notes)
    runs = [log.run for log in logs if log.run]
    if not runs:
        raise DefarmError("none of its runs was finished")
    if unfinished := len(logs) - len(runs):
        reading.doubts.append(
            f"{counted(unfinished, 'unfinished run is', 'unfinished runs are')} left out"
        )
    longest: dict[int, int] = {}
    for run in runs:
        longest[run.dimension] = max(longest.get(run.dimension, 0), int(run.evaluations[-1]))
    reading.runs = [run._replace(budget=options.budget or longest[run.dimension]) for run in runs]
    if not options.budget:
        reading.notes.append("The budget is taken to be the longest run; see --budget.")
    _allow_for_the_penalty(logs, reading)
    return reading
