"""The functions that a [[problems]] block names."""

from collections.abc import Iterator, Mapping
from typing import Any

from defarm.errors import DefarmError
from defarm.job.functions import Function
from defarm.job.keys import Problems
from defarm.job.models import read_model
from defarm.job.names import name_of
from defarm.job.validation import within
from defarm.problems.registry import find_problem, function_names
from defarm.usercode.finding import CodeFinder
from defarm.usercode.imports import is_reference

# A block may mix own and built-in functions, unless one of the first keys would change the problem.
_CHANGING = "args constraints equalities equality_tolerance integrality variables".split()
_ABOUT_CALLS = "files scratch on_error evaluation_timeout evaluators keep_calls cache".split()


def _built_in(name: str, block: Problems) -> Function:
    problem = find_problem(name)
    if not problem.design:
        return Function(name, block, problem)
    if keys := block.model_fields_set & {"bounds", "init_bounds"}:
        raise DefarmError(
            f"{name} keeps its own {min(keys)}, as its optimum depends on them; "
            "`defarm list functions` has its other forms"
        )
    return Function(name, block, problem, settings=problem.design.settings())


def read_functions(
    block: Problems, finder: CodeFinder, names: dict[Any, str]
) -> Iterator[Function]:
    """`names` holds those of the callables met so far, by identity."""
    built_in = [e for e in block.functions if isinstance(e, str) and not is_reference(e)]
    if built_in and (keys := block.model_fields_set.intersection(_CHANGING)):
        raise DefarmError(f"{min(keys)} is for your own functions, and {built_in[0]} is built in")
    if built_in == block.functions and (keys := block.model_fields_set.intersection(_ABOUT_CALLS)):
        raise DefarmError(f"{min(keys)} is for your own functions, and this block has none")
    for entry in block.functions:
        if isinstance(entry, Mapping) and all(map(callable, entry.values())):
            uses = list(entry.items())
        elif callable(entry):
            uses = [(names.setdefault(id(entry), name_of(entry, set(names.values()))), entry)]
        elif not isinstance(entry, str):
            raise DefarmError(f"functions: must be names; got {entry!r}")
        elif is_reference(entry):
            uses = [(entry, entry)]
        else:
            yield from (_built_in(name, block) for name in function_names(entry))
            continue
        for name, use in uses:
            with within(name):
                yield from read_model(name, use, block, finder, names)
