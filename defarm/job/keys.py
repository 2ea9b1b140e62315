"""The keys of a job file, their types and their limits."""

import math
import os
import reprlib
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
)

from defarm.job.limits import MAX_TRIALS
from defarm.kit.parameters import whole
from defarm.problems.problem import MAX_DIMENSION, MAX_INSTANCE


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _is_whole(value: Any) -> bool:
    return type(whole(value)) is int


def _amount(value: Any) -> int | str:
    if not (isinstance(value, str) or _is_whole(value)):
        raise ValueError(
            f'must be a whole number or arithmetic like "10 * dim"; got {reprlib.repr(value)}'
        )
    return whole(value)


def _seeds(value: Any) -> Sequence[int]:
    if isinstance(value, list | tuple):
        if value and all(_is_whole(seed) and 0 <= seed < 2**63 for seed in value):
            return tuple(sorted({int(seed) for seed in value}))
    elif _is_whole(value) and value >= 1:
        if value > MAX_TRIALS:
            raise ValueError(f"a job may have at most {MAX_TRIALS:,} trials")
        return range(int(value))
    raise ValueError(
        f"must be a count from 1 up, or a list of seeds from 0 up; got {reprlib.repr(value)}"
    )


def _pair(value: Any) -> list[float]:
    numbers = as_list(value)
    if len(numbers) != 2 or not all(isinstance(number, Real | Decimal) for number in numbers):
        raise ValueError(
            f"must be [lower, upper], or one such pair per variable; got {reprlib.repr(value)}"
        )
    lower, upper = numbers
    if not all(number == number and abs(number) <= 1e150 for number in numbers):
        raise ValueError(f"must be finite, and at most 1e150 in size; got {reprlib.repr(value)}")
    if lower > upper:
        raise ValueError(f"the lower bound must be below the upper, or equal to it; got {numbers}")
    return [float(lower), float(upper)]


def _box(value: Any) -> list[Any]:
    rows = as_list(value)
    if rows and isinstance(rows[0], list | tuple):
        return [_pair(row) for row in rows]
    return _pair(value)


def _flags(value: Any) -> list[bool]:
    flags = as_list(value)
    if not flags or not all(type(flag) in (bool, int, float) and flag in (0, 1) for flag in flags):
        raise ValueError(f"must be true or false for each variable; got {reprlib.repr(value)}")
    return list(map(bool, flags))


def _bytes(value: Any) -> int:
    try:
        size = TypeAdapter(ByteSize).validate_python(value) if isinstance(value, str) else 0
    except ValueError:
        size = 0
    if size < 10**6:
        raise ValueError(f'must be a size from "1 MB" up, with its unit; got {reprlib.repr(value)}')
    return int(size)


def _path(value: Any) -> Any:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(path, str) and (not path.strip() or "\0" in path):
        raise ValueError(f"must name files or folders; got {path!r}")
    return path


def _share(value: Any) -> Any:
    if isinstance(value, float) and 1 < value < math.inf and not value.is_integer():
        raise ValueError("must be a whole number, or a fraction below 1")
    if isinstance(value, float) and 0 < value < 0.01:
        raise ValueError("as a fraction, it must be at least 0.01")
    return value


Amount = Annotated[int | str, PlainValidator(_amount)]
Box = Annotated[list[Any], PlainValidator(_box)]
Dimension = Annotated[int, BeforeValidator(whole), Field(ge=1, le=MAX_DIMENSION)]
Instance = Annotated[int, BeforeValidator(whole), Field(ge=1, le=MAX_INSTANCE)]
Seconds = Annotated[float, Field(gt=0, le=1e8)]
_OneOrMore = (BeforeValidator(as_list), Field(min_length=1))
_Files = Annotated[list[Annotated[str, BeforeValidator(_path)]], BeforeValidator(as_list)]
_Variables = Annotated[dict[str, Any], Field(min_length=1, max_length=MAX_DIMENSION)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class AlgorithmSettings(Table):
    """The trial settings that an algorithm may have for itself."""

    population: Annotated[list[Amount], *_OneOrMore] | None = None
    repair: Literal["none", "reflect", "clip", "redraw", "midpoint"] | None = None


class TrialSettings(AlgorithmSettings):
    seeds: Annotated[Sequence[int], PlainValidator(_seeds)] = range(25)
    budget: Amount = "10000 * dim"
    target: Annotated[float, Field(ge=0)] = 1e-8
    stop_at_target: bool = False
    polish: bool = False
    trace: Annotated[
        list[Literal["mean", "diversity", "parameters"]], BeforeValidator(as_list)
    ] = []
    timeout: Seconds | None = None
    time_limit: Seconds | None = None
    cpus: Annotated[float, BeforeValidator(_share), Field(ge=0.01, le=10_000)] = 1.0
    gpus: Annotated[float, BeforeValidator(_share), Field(ge=0, le=1000)] = 0.0
    memory: Annotated[int, PlainValidator(_bytes)] | None = None


class VariableKeys(Table):
    bounds: Annotated[list[float], PlainValidator(_pair)] | None = None
    log: bool = False
    integer: bool = False
    choices: Annotated[list[Any], Field(min_length=1)] | None = None


class Domain(Table):
    """What a decorator or a job may say about a function."""

    bounds: Box | None = None
    init_bounds: Box | None = None
    optimum: float | None = None
    maximize: bool = False
    integrality: Annotated[list[bool], PlainValidator(_flags)] | None = None
    variables: _Variables | None = None


class Problems(TrialSettings, Domain):
    files: _Files | None = None
    scratch: bool | None = None
    functions: Annotated[list[Any], *_OneOrMore]
    dimensions: Annotated[list[Dimension], *_OneOrMore] | None = None
    instances: Annotated[list[Instance], *_OneOrMore] | None = None
    x0: Any = None
    args: dict[str, Any] = {}
    constraints: Annotated[list[Any], BeforeValidator(as_list)] = []
    equalities: Annotated[list[Any], BeforeValidator(as_list)] = []
    equality_tolerance: Annotated[float, Field(ge=0)] = 1e-4
    keep_calls: bool | None = None
    cache: bool = False
    on_error: Literal["fail", "worst"] = "fail"
    evaluation_timeout: Seconds | None = None
    evaluators: Annotated[int, BeforeValidator(whole), Field(ge=1, le=10_000)] = 1


class Reproduces(Table):
    paper: str
    tables: Annotated[list[int], *_OneOrMore]
