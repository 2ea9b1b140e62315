"""An own function of a block, with its constraints, variables and `args`."""

import inspect
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from defarm.errors import DefarmError
from defarm.job.functions import Function, as_builtins
from defarm.job.keys import Domain, Problems
from defarm.job.names import check_name, name_of
from defarm.job.sweeps import sweep
from defarm.job.validation import checked, within
from defarm.job.variables import read_variables
from defarm.usercode.calling.constraints import RETURNED
from defarm.usercode.calling.signatures import taken_by
from defarm.usercode.code import Code
from defarm.usercode.declaring import Declared, declared
from defarm.usercode.finding import CodeFinder
from defarm.usercode.imports import is_reference, meaning

_KINDS = ("constraints", "equalities")


def _check_call(
    function: Callable[..., Any], rng: bool, names: list[str], args: list[str]
) -> list[str]:
    """Returns the variables and args that it takes."""
    generator = ["rng"] if rng else []
    positional = [] if names else ["x", *generator]
    taken = taken_by(function, [*names, *args], len(positional))
    keywords = [*taken, *generator] if names else taken
    try:
        inspect.signature(function).bind(*positional, **dict.fromkeys(keywords))
    except TypeError as error:
        shown = [*positional, *(f"{name}=..." for name in dict.fromkeys([*names, *keywords]))]
        raise DefarmError(f"it is called as f({', '.join(shown)}): {error}") from None
    except ValueError:
        pass  # some compiled callables have no signature
    return taken


def _check_calls(
    own: Declared, constraints: dict[str, Any], names: list[str], args: list[str]
) -> None:
    if both := set(names) & set(args):
        raise DefarmError(f"{min(both)} is both a variable and one of the args")
    taken = _check_call(own.function, own.rng, names, args)
    for name, constraint in constraints.items():
        with within(name):
            taken += _check_call(declared(constraint).function, False, names, args)
    if unused := [name for name in [*names, *args] if name not in taken]:
        raise DefarmError(f"it has no parameter {unused[0]}, and nor has any of its constraints")
    if own.gradient and names:
        raise DefarmError("a gradient cannot go with `variables`")


def _domain(own: Declared, block: Problems) -> tuple[Domain, list[dict[str, Any]] | None]:
    """Returns its box and its variables. The job wins over the decorator."""
    said = as_builtins({key: getattr(own, key, None) for key in Domain.model_fields})
    in_job = block.model_dump(include=block.model_fields_set & set(Domain.model_fields))
    if "variables" in in_job:
        said["bounds"] = said["integrality"] = None
    domain = checked(Domain, said | in_job)
    if domain.variables is None:
        if domain.bounds is None:
            raise DefarmError(
                "it needs bounds: add bounds = [lower, upper] to its [[problems]] block"
            )
        return domain, None
    if others := [key for key in ("bounds", "init_bounds", "integrality") if getattr(domain, key)]:
        raise DefarmError(f"{others[0]} cannot go with variables, each of which has its own")
    bounds, variables = read_variables(domain.variables)
    return domain.model_copy(update={"bounds": bounds}), variables


def own_functions(
    name: str, code: Code | None, own: Declared, block: Problems, in_job: dict[str, dict[str, Any]]
) -> Iterator[Function]:
    """Yields one for each combination of `args`. `in_job` has the job's constraints, by kind."""
    domain, variables = _domain(own, block)
    settings: dict[str, Any] = {"variables": variables}
    constraints: dict[str, Any] = {}
    for kind in _KINDS:
        if wrong := [e for e in getattr(own, kind) if not (callable(e) or e == RETURNED)]:
            raise DefarmError(f'{kind}: must be functions, or "{RETURNED}"; got {wrong[0]!r}')
        taken = {RETURNED, *constraints}
        listed = {e if e == RETURNED else name_of(e, taken): e for e in getattr(own, kind)}
        listed |= in_job.get(kind, {})
        settings[kind] = list(listed) or None
        constraints |= {key: each for key, each in listed.items() if key != RETURNED}
    if settings["equalities"]:
        settings["equality_tolerance"] = block.equality_tolerance
    elif "equality_tolerance" in block.model_fields_set:
        raise DefarmError("equality_tolerance has no effect without equalities")
    _check_calls(own, constraints, [each["name"] for each in variables or ()], list(block.args))
    try:
        json.dumps(block.args, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise DefarmError(f"args: must be plain numbers, text, lists and tables: {error}") from None
    with within("args"):
        for label, args in sweep(name, block.args):
            check_name(label)
            yield Function(label, domain, None, code, settings | {"args": args or None})


def _with_constraints(function: Any, block: Problems) -> Any:
    """Joins the block's constraints to a callable, as they are tracked and sent as one."""
    further = {kind: getattr(block, kind) for kind in _KINDS if getattr(block, kind)}
    if not further:
        return function
    if named := [
        e for some in further.values() for e in some if isinstance(e, str) and e != RETURNED
    ]:
        raise DefarmError(f"it is a callable, so its constraints must be too; got {named[0]!r}")
    own = declared(function)
    listed = {
        kind: (*getattr(own, kind), *(RETURNED if each is function else each for each in some))
        for kind, some in further.items()
    }
    return replace(own, **listed)  # type: ignore[arg-type]


def _references(use: str, entries: list[Any], finder: CodeFinder) -> list[str]:
    found = []
    for entry in entries:
        if entry != RETURNED and not (isinstance(entry, str) and is_reference(entry)):
            raise DefarmError(f'write a constraint as "file.py:function"; got {entry!r}')
        is_returned = meaning(entry, finder.folder) == meaning(use, finder.folder)
        found.append(RETURNED if is_returned else ":".join(map(str.strip, entry.rsplit(":", 1))))
    return found


def _read_imported(
    function: Any,
    constraints: dict[str, Any],
    name: str,
    block: Problems,
    listed: dict[str, list[str]],
) -> list[Function]:
    """Runs in the process that has imported the function."""
    if wrong := [each for each, found in constraints.items() if not callable(found)]:
        raise DefarmError(f"{wrong[0]} is not a function")
    in_job = {kind: {each: constraints.get(each) for each in some} for kind, some in listed.items()}
    return list(own_functions(name, None, declared(function), block, in_job))


def read_model(
    name: str, use: Any, block: Problems, finder: CodeFinder, names: dict[Any, str]
) -> Iterator[Function]:
    """Yields a block's own function. `names` has the names of the functions met so far."""
    check_name(name)
    if callable(use):
        code = finder.find(_with_constraints(use, block), name, block.files, block.scratch)
        yield from own_functions(code.name, code, declared(code.live), block, {})
        return
    listed = {kind: _references(use, getattr(block, kind), finder) for kind in _KINDS}
    references = [each for some in listed.values() for each in some if each != RETURNED]
    code = finder.find(use, name, block.files, block.scratch, references)
    # Two spellings of one path are one function.
    name = names.setdefault((code.entry, code.attribute), code.name) if code.entry else code.name
    plain = block.model_copy(update={"functions": [use]})  # the others may be callables
    for function in finder.inspect(code, _read_imported, name, plain, listed):
        yield function._replace(code=code)
