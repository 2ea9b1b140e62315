"""The algorithms of a job: one label for each combination of swept parameters."""

import inspect
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from defarm.algorithms.auto import AUTO
from defarm.algorithms.registry import ALGORITHMS
from defarm.errors import DefarmError, choose
from defarm.job.functions import as_builtins
from defarm.job.keys import AlgorithmSettings, Problems, TrialSettings, as_list
from defarm.job.limits import MAX_LABELS
from defarm.job.names import check_name, name_of
from defarm.job.sweeps import sweep
from defarm.job.validation import checked, with_known_keys, within
from defarm.kit.definition import USUAL_POPULATION, Algorithm
from defarm.usercode.code import Code
from defarm.usercode.declaring import declared_defaults
from defarm.usercode.finding import CodeFinder
from defarm.usercode.imports import is_reference

_ELSEWHERE = dict.fromkeys(Problems.model_fields, "in a [[problems]] block") | dict.fromkeys(
    TrialSettings.model_fields, "at the top of the file, before any [table], or in [[problems]]"
)
_ELSEWHERE["protocol"] = "at the top of the file, before any [table]"

# Any other key reaches an algorithm that takes **parameters. Job files rely on that: add none.
_RESERVED = (
    "seeds budget population repair target stop_at_target trace timeout cpus memory "
    "functions dimensions bounds init_bounds optimum maximize"
).split()


class Label(NamedTuple):
    name: str
    params: dict[str, Any]
    own_settings: AlgorithmSettings
    usual_population: int | str = USUAL_POPULATION
    usual_repair: str = "reflect"
    fewest_members: int = 1
    code: Code | None = None
    uses_gradient: bool = False
    idle: frozenset[str] = frozenset()  # the keys of its table that have no effect


class _OwnLabel(NamedTuple):
    label: Label  # as yet without its code
    defaults: dict[str, Any]
    is_sealed: bool


def _split(table: dict[str, Any], known: list[str]) -> tuple[AlgorithmSettings, dict[str, Any]]:
    spelled = with_known_keys(table, [*known, *AlgorithmSettings.model_fields], _ELSEWHERE)
    own = {key: spelled.pop(key) for key in AlgorithmSettings.model_fields if key in spelled}
    return checked(AlgorithmSettings, own), spelled


def _checked_values(
    algorithm: Algorithm, preset: dict[str, Any], given: dict[str, Any]
) -> tuple[dict[str, Any], frozenset[str]]:
    """Returns the values of all parameters, and the given keys that have no effect."""
    values = dict(vars(checked(algorithm.model, preset | given)))
    return values, frozenset(given.keys() - algorithm.in_effect(values).keys())


def _built_in(name: str, use: str, table: dict[str, Any]) -> Iterator[Label]:
    entry = ALGORITHMS[use]
    algorithm = ALGORITHMS[use].algorithm
    own_settings, swept = _split(table, list(algorithm.model.model_fields))
    for label, given in sweep(name, swept):
        values, idle = _checked_values(algorithm, entry.preset, given)
        usual = (entry.population, algorithm.repair, algorithm.fewest_members(values))
        yield Label(
            label,
            {"use": use} | entry.stored(values),
            own_settings,
            *usual,
            None,
            algorithm.uses_gradient,
            idle,
        )


def _usual(use: str, said: dict[str, Any]) -> tuple[int | str, str]:
    """Returns the population and the bound rule that an algorithm's decorator gives it."""
    with within(f"the defaults of {use}"):
        usual = checked(AlgorithmSettings, said)
        if usual.population and len(usual.population) > 1:
            raise DefarmError("population: a default cannot be a list")
    return (usual.population or [USUAL_POPULATION])[0], usual.repair or "reflect"


def _as_json(value: Any) -> Any:
    try:
        return json.loads(json.dumps(as_builtins(value), allow_nan=False))
    except (TypeError, ValueError):
        if isinstance(value, float):
            return repr(value)
        return getattr(value, "__name__", type(value).__name__)


def _variant(
    name: str, use: str, algorithm: Algorithm, table: dict[str, Any]
) -> Iterator[_OwnLabel]:
    """Only what the job gives is stored as its parameters. The defaults are part of its code."""
    try:
        fields = algorithm.model.model_fields
    except TypeError as error:
        raise DefarmError(f"{use}: {error}") from None
    own_settings, swept = _split(table, list(fields))
    usual = _usual(use, {"population": algorithm.population, "repair": algorithm.repair})
    for label, given in sweep(name, swept):
        values, idle = _checked_values(algorithm, {}, given)
        algorithm.compile(values)
        left = algorithm.in_effect(values).keys() - given
        defaults = {key: _as_json(fields[key].default) for key in fields if key in left}
        params = {"use": use} | {key: values[key] for key in given if key not in idle}
        fewest = algorithm.fewest_members(values)
        uses_gradient = algorithm.uses_gradient
        found = Label(label, params, own_settings, *usual, fewest, None, uses_gradient, idle)
        yield _OwnLabel(found, defaults, algorithm.is_sealed)


def _plain_python(name: str, use: str, function: Any, table: dict[str, Any]) -> Iterator[_OwnLabel]:
    signature = inspect.signature(function)
    accepted = list(signature.parameters.values())
    known = [parameter.name for parameter in accepted[3:]]
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted):
        known += [key for key in table if key.lower() not in (*_RESERVED, *map(str.lower, known))]
    own_settings, given = _split(table, known)
    try:
        signature.bind("run", "population", "rng", **given)
        json.dumps(given, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise DefarmError(
            f"{use} is called as f(run, population, rng, **parameters), "
            f"with plain numbers, text and tables as parameters: {error}"
        ) from None
    left = (each for each in accepted[3:] if each.name not in given)
    defaults = {p.name: _as_json(p.default) for p in left if p.default is not p.empty}
    usual = _usual(use, declared_defaults(function))
    for label, values in sweep(name, given):
        yield _OwnLabel(Label(label, {"use": use} | values, own_settings, *usual), defaults, False)


def _read_own(
    function: Any, _: Any, name: str, use: str, table: dict[str, Any]
) -> list[_OwnLabel] | DefarmError:
    """Runs in the process that has imported the function, which a raised error would end."""
    read = _variant if isinstance(function, Algorithm) else _plain_python
    try:
        return list(read(name, use, function, table))
    except DefarmError as error:
        return error


def _own(name: str, use: Any, table: dict[str, Any], finder: CodeFinder) -> Iterator[Label]:
    code = finder.find(use, name)
    found = finder.inspect(code, _read_own, name, code.name, table)
    if isinstance(found, DefarmError):
        raise found
    for label, defaults, is_sealed in found:
        if (defaults, is_sealed) != (code.defaults, code.is_sealed):
            record = replace(code.record, defaults=defaults)
            code = replace(code, defaults=defaults, record=record, is_sealed=is_sealed)
        yield label._replace(code=code)


def count_labels(algorithms: Any) -> int:
    """Counts them without making them, so that too many are refused at once."""
    if isinstance(algorithms, list):
        return len(algorithms)
    total = 0
    for _, entry in _entries(algorithms):
        table = entry.items() if isinstance(entry, Mapping) else ()
        swept = (v for key, v in table if isinstance(v, list) and str(key).lower() != "population")
        total += min(math.prod(map(len, swept)), MAX_LABELS + 1)
    return total


def _entries(algorithms: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(algorithms, Mapping):
        yield from algorithms.items()
        return
    taken: set[str] = set()
    for use in as_list(algorithms):
        if not (isinstance(use, str) or callable(use)):
            raise DefarmError(
                'algorithms: write a list of names, like ["de", "jade"], or a table '
                "[algorithms.LABEL] for each"
            )
        yield use.strip() if isinstance(use, str) else name_of(use, taken), use


def labels_of(name: str, entry: Any, finder: CodeFinder) -> Iterator[Label]:
    """Reads one entry of a job's algorithms: a name, a reference, a callable or a table."""
    check_name(name)
    table = dict(entry) if isinstance(entry, Mapping) else {"use": entry}
    use = next((table.pop(key) for key in list(table) if key.lower() == "use"), name)
    if callable(use) or (isinstance(use, str) and is_reference(use)):
        return _own(name, use, table, finder)
    if not isinstance(use, str):
        raise DefarmError(f"use: must be the name of an algorithm; got {use!r}")
    with within("use"):
        use = choose("algorithm", use, [*ALGORITHMS, AUTO])
    if use == AUTO:
        return iter([Label(name, {"use": AUTO}, _split(table, [])[0], fewest_members=4)])
    return _built_in(name, use, table)


def read_labels(algorithms: Any, finder: CodeFinder) -> list[Label]:
    labels: dict[str, Label] = {}
    for name, entry in _entries(algorithms):
        with within(f"algorithms.{name}"):
            for label in labels_of(name, entry, finder):
                if label.idle:
                    hint = "" if label.code else f"; see `defarm list {label.params['use']}`"
                    raise DefarmError(f"{min(label.idle)} has no effect with these settings{hint}")
                if labels.setdefault(label.name, label) is not label:
                    raise DefarmError(f"the label {label.name!r} occurs twice")
    if not labels:
        raise DefarmError('the job has no algorithms; add algorithms = ["auto"], for example')
    return list(labels.values())
