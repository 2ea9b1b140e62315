"""The heading of a plain table: where it is, and what each of its columns holds."""

import re
from dataclasses import dataclass, replace

from defarm.errors import DefarmError, unknown
from defarm.importing.grids import CellGrid, FileRow, grids_of, one_sheet, text_of
from defarm.importing.options import Options, flag

# If several columns have a name of one role, the earliest name here gets it: `function` before `F`.
_NAMES = {
    "function": "function problem func fun function_id func_id fid function_name benchmark f",
    "dimension": "dimension dim dimensions dims d",
    "error": "error best_error final_error",
    "value": "value best_value final_value",
    "run": "run seed trial rep repeat repetition replicate run_id run_no run_number",
    "instance": "instance iid instance_id",
    "algorithm": "algorithm algo alg method optimizer optimiser solver",
    "budget": "budget max_evaluations max_evals max_fes maxfes maxfe",
    "evaluations": "evaluations evals fes nfe nfev fevals",
    "spent": "",
}
ROLES = (*_NAMES, "ignore")
_MOST_TITLES = 100  # rows above the heading
NEEDED = (
    "a table of runs needs the columns function, dimension, and error or value; if yours have "
    "other names, say so as with --column fitness=value"
)


@dataclass(frozen=True)
class Heading:
    grid: CellGrid
    row: FileRow
    names: list[str]  # "column 5" where it has none, or repeats one
    roles: dict[str, str]  # the name of the column that has each
    notes: list[str]

    @property
    def missing(self) -> list[str]:
        found = [role for role in ("function", "dimension") if role not in self.roles]
        return found if self.roles.keys() & {"error", "value"} else [*found, "error or value"]


def plain_name(name: str) -> str:
    """Returns "best_error" for "Best error", and "run" for "Run #"."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def roles_of(name: str) -> list[str]:
    return [role for role, names in _NAMES.items() if plain_name(name) in names.split()]


def as_heading(grid: CellGrid, row: FileRow, declared: dict[str, str]) -> Heading:
    """Reads the row as if it were the heading. `declared` has the roles from --column."""
    cells = row.cells
    if grid.separator == " " and cells[0] == "#" and len(cells) > len(grid.rows[-1].cells):
        cells = cells[1:]  # NumPy writes its heading as a comment
    names: list[str] = []
    for place, cell in enumerate(cells, 1):
        name = " ".join(text_of(cell).split())
        names.append(name if name and name not in names else f"column {place}")
    roles = {declared[name.casefold()]: name for name in names if name.casefold() in declared}
    roles.pop("ignore", None)
    # Backwards, so that the first of two like names is the one that stays.
    free = {plain_name(name): name for name in reversed(names) if name.casefold() not in declared}
    for role, spellings in _NAMES.items():
        if present := [free[spelling] for spelling in spellings.split() if spelling in free]:
            roles.setdefault(role, present[0])
    return Heading(grid=grid, row=row, names=names, roles=roles, notes=[])


def _likeliest(grid: CellGrid, declared: dict[str, str]) -> Heading:
    headings = [as_heading(grid, row, declared) for row in grid.rows[:_MOST_TITLES]]
    return min(headings, key=lambda heading: len(heading.missing))


def find_heading(content: bytes, options: Options) -> Heading | None:
    """Returns the row that is most like a heading, though it may lack a column that is needed.

    That also decides a text's separator: it is the one that splits this row into its names.
    """
    try:
        grids = grids_of(content)
    except DefarmError:
        return None
    headings = [_likeliest(grid, options.roles) for grid in grids]
    complete = [heading.grid for heading in headings if not heading.missing]
    if complete and grids[0].sheet:
        sheet, notes = one_sheet(grids, complete, options.sheet)
        return replace(_likeliest(sheet, options.roles), notes=notes)
    with_a_role = [heading for heading in headings if heading.roles]
    return min(with_a_role, key=lambda heading: len(heading.missing), default=None)


def check_heading(heading: Heading, options: Options) -> None:
    if heading.missing:
        raise DefarmError(f"{heading.row} names no {heading.missing[0]}: {NEEDED}")
    present = [name.casefold() for name in heading.names]
    for name, role in options.roles.items():
        if name not in (*present, "section"):
            raise DefarmError(f"--column: {unknown('column', name, heading.names)}")
        if role != "ignore" and heading.roles.get(role, "").casefold() != name:
            raise DefarmError(
                f"only one column can be the {role}; drop {flag('column', name, role)}"
            )
