"""An own function of a block, with its constraints, variables and `args`.

Both its decorator and the job may speak of these, and here the two are joined. Its signature is
checked too, so that a call that cannot work is refused before any trial starts.
"""

import inspect
import json
from collections.abc import Callable, Iterator
from dataclasses import replace

from defarm.errors import DefarmError
from defarm.job.functions import Formulation, Function, as_builtins
from defarm.job.keys import Domain, Problems
from defarm.job.names import FunctionNames, check_name, name_of
from defarm.job.sweeps import sweep
from defarm.job.validation import Written, checked, within
from defarm.job.variables import read_variables
from defarm.usercode.calling.constraints import RETURNED
from defarm.usercode.calling.signatures import taken_by
from defarm.usercode.calling.variables import Variable
from defarm.usercode.code import Code
from defarm.usercode.declaring import Declared, declared
from defarm.usercode.finding import CodeFinder
from defarm.usercode.imports import is_reference, meaning

# Each is a key of a block, and an argument of the decorator.
_KINDS = ("constraints", "equalities")

_UserFunction = Callable[..., object]
# Functions by name. RETURNED stands for constraints that the model returns with its value.
_Constraints = dict[str, Written]


def _check_call(
    function: _UserFunction, variables: list[str], args: list[str], *, has_rng: bool
) -> list[str]:
    """Returns the variables and args that it takes.

    Named variables are passed by keyword, and then so is `rng`. Otherwise the call is f(x, rng).
    """
    generator = ["rng"] if has_rng else []
    positional = [] if variables else ["x", *generator]
    taken = taken_by(function, [*variables, *args], len(positional))
    keywords = [*taken, *generator] if variables else taken
    try:
        inspect.signature(function).bind(*positional, **dict.fromkeys(keywords))
    except TypeError as error:
        named = [f"{name}=..." for name in dict.fromkeys([*variables, *keywords])]
        raise DefarmError(f"it is called as f({', '.join(positional + named)}): {error}") from None
    except ValueError:
        pass  # some compiled callables have no signature
    return taken


def _check_calls(
    own: Declared, constraints: _Constraints, variables: list[str], args: list[str]
) -> None:
    if both := set(variables) & set(args):
        raise DefarmError(f"{min(both)} is both a variable and one of the args")
    taken = _check_call(own.function, variables, args, has_rng=own.rng)
    for name, constraint in constraints.items():
        if name != RETURNED:
            with within(name):
                taken += _check_call(declared(constraint).function, variables, args, has_rng=False)
    if unused := [name for name in [*variables, *args] if name not in taken]:
        raise DefarmError(f"it has no parameter {unused[0]}, and nor has any of its constraints")
    if own.gradient and variables:
        raise DefarmError("a gradient cannot go with `variables`")


def _domain(own: Declared, block: Problems) -> tuple[Domain, list[Variable] | None]:
    """Returns its box and its variables. The job wins over the decorator."""
    said = as_builtins({key: getattr(own, key, None) for key in Domain.model_fields})
    in_job = block.model_dump(include=block.model_fields_set & set(Domain.model_fields))
    if "variables" in in_job:
        said["bounds"] = None
        said["integrality"] = None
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


def _declared_constraints(own: Declared, kind: str, earlier: _Constraints) -> _Constraints:
    """Returns the decorator's constraints of one kind, by names that `earlier` does not have."""
    found: _Constraints = {}
    taken = {RETURNED, *earlier}
    for entry in getattr(own, kind):
        if callable(entry):
            found[name_of(entry, taken)] = entry
        elif entry == RETURNED:
            found[RETURNED] = entry
        else:
            raise DefarmError(f'{kind}: must be functions, or "{RETURNED}"; got {entry!r}')
    return found


def own_functions(
    name: str, code: Code | None, own: Declared, block: Problems, in_job: dict[str, _Constraints]
) -> Iterator[Function]:
    """Yields one for each combination of `args`. `in_job` has the job's constraints, by kind."""
    domain, variables = _domain(own, block)
    constraints = _declared_constraints(own, "constraints", earlier={})
    constraints |= in_job.get("constraints", {})
    equalities = _declared_constraints(own, "equalities", earlier=constraints)
    equalities |= in_job.get("equalities", {})
    if not equalities and "equality_tolerance" in block.model_fields_set:
        raise DefarmError("equality_tolerance has no effect without equalities")
    variable_names = [each["name"] for each in variables or ()]
    _check_calls(own, constraints | equalities, variable_names, list(block.args))
    try:
        json.dumps(block.args, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise DefarmError(f"args: must be plain numbers, text, lists and tables: {error}") from None
    with within("args"):
        for label, args in sweep(name, block.args):
            check_name(label)
            formulation = Formulation(
                variables=variables,
                args=args or None,
                constraints=list(constraints) or None,
                equalities=list(equalities) or None,
                equality_tolerance=block.equality_tolerance if equalities else None,
            )
            yield Function(name=label, domain=domain, code=code, formulation=formulation)


def _with_constraints(function: _UserFunction, block: Problems) -> _UserFunction:
    """Joins the block's constraints to a callable, as they are tracked and sent as one."""
    if not (block.constraints or block.equalities):
        return function
    for entry in block.constraints + block.equalities:
        if isinstance(entry, str) and entry != RETURNED:
            raise DefarmError(f"it is a callable, so its constraints must be too; got {entry!r}")
    # A model that is listed among its own constraints returns them with its value.
    constraints = [RETURNED if each is function else each for each in block.constraints]
    equalities = [RETURNED if each is function else each for each in block.equalities]
    own = declared(function)
    return replace(
        own,
        constraints=(*own.constraints, *constraints),
        equalities=(*own.equalities, *equalities),
    )


def _references(use: str, entries: list[Written], finder: CodeFinder) -> list[str]:
    """Returns the names of the constraints that a job lists for the model at `use`."""
    found = []
    for entry in entries:
        if entry != RETURNED and not (isinstance(entry, str) and is_reference(entry)):
            raise DefarmError(f'write a constraint as "file.py:function"; got {entry!r}')
        if meaning(entry, finder.folder) == meaning(use, finder.folder):
            found.append(RETURNED)
        else:
            parts = [part.strip() for part in entry.rsplit(":", 1)]
            found.append(":".join(parts))
    return found


def _read_imported(
    function: _UserFunction,
    constraints: _Constraints,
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
    name: str, use: str | _UserFunction, block: Problems, finder: CodeFinder, names: FunctionNames
) -> Iterator[Function]:
    """Yields a block's own function, once for each combination of `args`."""
    check_name(name)
    if callable(use):
        code = finder.find(_with_constraints(use, block), name, block.files, block.scratch)
        yield from own_functions(code.name, code, declared(code.live), block, {})
        return
    listed = {kind: _references(use, getattr(block, kind), finder) for kind in _KINDS}
    references = [each for some in listed.values() for each in some if each != RETURNED]
    code = finder.find(use, name, block.files, block.scratch, references)
    name = code.name
    if code.entry:  # two spellings of one path are one function
        name = names.setdefault((code.entry, code.attribute), name)
    # The block is sent to the model's process, and its other functions may not pickle.
    plain = block.model_copy(update={"functions": [use]})
    for function in finder.inspect(code, _read_imported, name, plain, listed):
        yield function._replace(code=code)
