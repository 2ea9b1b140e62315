"""The data that IOHprofiler and COCO write: an index, and a text file with a block for each run."""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from defarm.errors import DefarmError
from defarm.importing.options import Options
from defarm.importing.runs import Reading, Run
from defarm.papers.protocols import FLOOR, suite_and_number
from defarm.text import decode

_IOH_NAMES = (
    "Sphere Ellipsoid Rastrigin BuecheRastrigin LinearSlope AttractiveSector StepEllipsoid "
    "Rosenbrock RosenbrockRotated EllipsoidRotated Discus BentCigar SharpRidge DifferentPowers "
    "RastriginRotated Weierstrass Schaffers10 Schaffers1000 GriewankRosenbrock Schwefel "
    "Gallagher101 Gallagher21 Katsuura LunacekBiRastrigin"
).split()


def indices_in(files: dict[str, bytes]) -> list[str]:
    return [
        name
        for name, content in files.items()
        if (name.endswith(".info") and b"funcId" in content)
        or (name.endswith(".json") and b'"scenarios"' in content)
    ]


def _blocks(content: bytes, column: int) -> list[Any]:
    """Returns each run's rows of evaluations and results. A line with words begins a run."""
    blocks: list[list[tuple[float, float]]] = []
    for words in filter(None, map(str.split, decode(content).splitlines())):
        if not words[0][0].isdigit():
            blocks.append([])
        else:
            blocks[-1].append((float(words[0]), float(words[column])))
    return [np.reshape(block, (-1, 2)) for block in blocks]


def _data(files: dict[str, bytes], index: str, path: str, column: int, runs: int) -> list[Any]:
    name = posixpath.normpath(posixpath.join(posixpath.dirname(index), path.replace("\\", "/")))
    if name not in files:
        raise DefarmError(f"it names {path}, which is not in the source")
    if len(blocks := _blocks(files[name], column)) != runs:
        raise DefarmError(f"it lists {runs} runs, and {path} has {len(blocks)}")
    return blocks


def _run(
    problem: tuple[str, int], rows: Any, spent: int, instance: int | None, sign: float = 1.0
) -> Run:
    rows = rows[np.lexsort((-sign * rows[:, 1], rows[:, 0]))]
    counts, best = rows[:, 0].astype(np.int64), sign * np.fmin.accumulate(sign * rows[:, 1])
    counts, best = np.append(counts, max(spent, counts[-1])), np.append(best, best[-1])
    is_kept = np.append(np.diff(counts) > 0, True) & np.isfinite(best)
    counts, best = counts[is_kept], best[is_kept]
    reached = counts[best <= FLOOR][:1].tolist() or [None]
    return Run(*problem, counts, best, None, reached[0], instance)


def _ioh_function(about: dict[str, Any], options: Options) -> str:
    number, name = int(about["function_id"]), str(about["function_name"])
    if about.get("suite") == "defarm" or suite_and_number(name):
        return name
    if options.protocol == "coco" or _IOH_NAMES[number - 1 : number] == [name]:
        return f"bbob_f{number}"
    raise DefarmError(f"{name} is none of defarm's functions; if it is BBOB's, say --protocol coco")


def _of_ioh(files: dict[str, bytes], index: str, options: Options) -> Iterator[tuple[str, Run]]:
    about = json.loads(decode(files[index]))
    function, sign = _ioh_function(about, options), -1.0 if about["maximization"] else 1.0
    column = about["attributes"].index("raw_y")
    for scenario in about["scenarios"]:
        blocks = _data(files, index, scenario["path"], column, len(scenario["runs"]))
        for rows, run in zip(blocks, scenario["runs"], strict=True):
            instance = int(run["instance"]) if function.startswith("bbob") else None
            problem = function, int(scenario["dimension"])
            found = _run(problem, rows, int(run["evals"]), instance, sign)
            if not np.isclose(found.scores[-1], run["best"]["y"], rtol=1e-5, atol=1e-9):
                raise DefarmError(f"a run's best result is not in {scenario['path']}")
            if found.scores[-1] != run["best"]["y"]:  # the rows have ten decimals only
                found.scores[found.evaluations >= run["best"]["evals"]] = run["best"]["y"]
            yield str(about["algorithm"]["name"]), found


def _of_coco(files: dict[str, bytes], index: str, options: Options) -> Iterator[tuple[str, Run]]:
    about: dict[str, str] = {}
    for line in decode(files[index]).splitlines():
        if "funcId" in line:
            about = dict(re.findall(r"""(\w+) *= *['"]?([^,'"]*)""", line))
        elif line.strip() and not line.startswith("%"):
            if about.get("suite", "bbob").lower() != "bbob" or not 1 <= int(about["funcId"]) <= 24:
                raise DefarmError("of COCO's suites, defarm has only bbob")
            path, *entries = (word.strip() for word in line.split(","))
            listed = [re.findall(r"^(\d+):(\d+)\|", entry)[0] for entry in entries]
            blocks = _data(files, index, path, 2, len(listed))
            at_checkpoints = path.removesuffix("dat") + "tdat"
            if any(
                name.endswith(posixpath.basename(at_checkpoints.replace("\\", "/")))
                for name in files
            ):
                more = _data(files, index, at_checkpoints, 2, len(listed))
                blocks = list(map(np.vstack, zip(blocks, more, strict=True)))
            problem = f"bbob_f{int(about['funcId'])}", int(about["DIM"])
            for rows, (instance, spent) in zip(blocks, listed, strict=True):
                yield about.get("algId", ""), _run(problem, rows, int(spent), int(instance))


def read_profiler(files: dict[str, bytes], indices: list[str], options: Options) -> Reading:
    is_coco = indices[0].endswith(".info")
    by_algorithm: dict[str, list[Run]] = {}
    for index in indices:
        try:
            for algorithm, run in (_of_coco if is_coco else _of_ioh)(files, index, options):
                by_algorithm.setdefault(algorithm, []).append(run)
        except DefarmError as error:
            raise DefarmError(f"{index}: {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise DefarmError(f"{index}, or a file that it names, is damaged") from None
    if len(by_algorithm) != 1 and options.label not in by_algorithm:
        names = ", ".join(list(by_algorithm)[:12])
        raise DefarmError(
            f"it must have one algorithm, or the one that --label names; it has {names}"
        )
    runs = by_algorithm.get(options.label) or by_algorithm.popitem()[1]
    longest: dict[int, int] = {}
    for run in runs:
        longest[run.dimension] = max(longest.get(run.dimension, 0), int(run.evaluations[-1]))
    runs = [run._replace(budget=options.budget or longest[run.dimension]) for run in runs]
    notes = [] if options.budget else ["The budget is taken to be the longest run; see --budget."]
    return Reading(runs, "targets" if is_coco else "improvements", options.holds or "", None, notes)
