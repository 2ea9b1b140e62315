"""The cells of a plain table, and the steps that set aside its other rows and columns.

Each step names what it passes over in `notes`. `plain_table.py` calls them, and makes the runs.
"""

import math
import re
from collections.abc import Iterator

import pandas as pd

from defarm.errors import DefarmError, unknown
from defarm.importing.grids import FileRow, text_of
from defarm.importing.headings import (
    NEEDED,
    Heading,
    as_heading,
    plain_name,
    roles_of,
)
from defarm.importing.numbers import Cell, decimal_mark, is_number, number_in
from defarm.importing.options import Options, flag
from defarm.importing.run_names import is_summary, sort_names
from defarm.problems.registry import PROBLEMS
from defarm.words import counted

_COUNTS = ("dimension", "instance", "evaluations", "spent", "budget")
NUMBERED_FUNCTION = re.compile(r"[fF]?(\d{1,3})(\.0)?")
_SECTION = "section"  # the column that the rows get if text stands between them
# The first words of columns that only describe a run.
_REMARKS = "note notes comment comments remark remarks".split()
_MEASURES = (
    "time times runtime seconds elapsed duration wall walltime cpu date timestamp host "
    "success solved stop"
).split()
_VIOLATIONS = ("violation", "constraint_violation", "cv", "maxcv")
_FEASIBLE = ("feasible", "is_feasible")
_INDICES = ("", "id", "index", "no", "nr", "row", "column_1", "unnamed_0")
_MOST_NAMED = 8


def listed(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _is_function(name: str) -> bool:
    is_built_in = name.lower().partition("+")[0] in PROBLEMS
    return is_built_in or ".py:" in name or bool(NUMBERED_FUNCTION.fullmatch(name))


class RunTable:
    """The rows below a heading, from which those that are not wanted are taken step by step."""

    def __init__(self, heading: Heading, options: Options) -> None:
        self.heading = heading
        self.options = options
        self.roles = dict(heading.roles)
        self.notes = list(heading.notes)
        self.rows = {row.number: row for row in heading.grid.rows if row is not heading.row}
        below = [row for row in self.rows.values() if row.number > heading.row.number]
        self._no_runs = [number for number in self.rows if number < heading.row.number]
        width = len(heading.names)
        padded = [(row.cells + [""] * width)[:width] for row in below]
        numbers = [row.number for row in below]
        self.cells = pd.DataFrame(padded, index=numbers, columns=heading.names, dtype=object)
        self.texts = self.cells.map(text_of).astype(object)  # of the rows that are still wanted
        self.result = self._result_role()  # "error" or "value"

    def _result_role(self) -> str:
        roles = ["value", "error"] if self.options.holds == "values" else ["error", "value"]
        for role in roles:
            if role in self.roles and self.column(role).map(is_number).any():
                return role
        raise DefarmError(f"no row below the heading has a result; {NEEDED}")

    def column(self, role: str) -> pd.Series:
        return self.texts[self.roles[role]]

    def is_declared(self, name: str) -> bool:
        return name.casefold() in self.options.roles

    @property
    def has_a_run_per_instance(self) -> bool:
        return "instance" in self.roles and self.is_declared(self.roles.get("evaluations", ""))

    def _pass_over(self, is_no_run: pd.Series) -> None:
        self._no_runs += list(self.texts.index[is_no_run])
        self._narrow(~is_no_run)

    def _narrow(self, is_kept: pd.Series) -> None:
        self.texts = self.texts[is_kept]
        if self.texts.empty:
            raise DefarmError("none of the rows that are left is a run")

    def drop_text_rows(self) -> None:
        """Drops notes and repeated headings. Where they split the table, they make sections."""
        has_dimension = self.column("dimension").map(is_number).astype(bool)
        has_result = self.column(self.result).map(is_number).astype(bool)
        function = self.column("function")
        names_problem = function.isin(function[has_dimension]) | function.map(_is_function)
        is_alone = (self.texts != "").sum(axis=1) == 1
        # A result with no problem beside it may be a run under merged cells, and is refused later.
        is_orphan = has_result & (function == "")
        has_function = names_problem & ~is_alone & (function != "")  # alone, it is a title
        is_text = ~(has_dimension | has_function | is_orphan)
        for number in self.texts.index[is_text]:
            self._refuse_another_heading(self.rows[number])
        begins_section = ~is_text & is_text.shift(fill_value=True)
        if begins_section.sum() > 1 and _SECTION not in self.texts:
            self.texts[_SECTION] = begins_section.cumsum().astype(str)
        self._pass_over(is_text)

    def _refuse_another_heading(self, row: FileRow) -> None:
        other = as_heading(self.heading.grid, row, self.options.roles)
        if not other.missing and other.names != self.heading.names:
            raise DefarmError(f"{row} begins a table with other columns; give each its own file")

    def drop_summaries(self) -> None:
        """Drops rows such as "mean", whichever of the columns that name a run says so."""
        function = self.column("function")
        dimension = self.column("dimension")
        is_plain_word = ~function.str.contains("[:_]")  # unlike a model "mean_loss"
        is_unnamed = (function == "") & (dimension == "")
        if "run" in self.roles:
            is_unnamed |= self.column("run") == ""
        says_so = dimension.map(is_summary) | (function.map(is_summary) & is_plain_word)
        says_so[is_unnamed] |= self.texts[is_unnamed].map(is_summary).any(axis=1)
        self._pass_over(says_so)
        if "run" in self.roles:
            self._drop_by_run_name()

    def _drop_by_run_name(self) -> None:
        name = self.roles["run"]
        runs = self.column("run")
        summaries, doubtful = sort_names(runs)
        if self.is_declared(name) and doubtful:  # the user vouches for names such as hashes
            summaries = set(filter(is_summary, runs))
        elif doubtful:
            row = self.rows[(runs == doubtful[0]).idxmax()]
            raise DefarmError(
                f"{row} is not numbered like the other runs, and may be none; say "
                f"{flag('only', name + '!', ','.join(doubtful))}, or {flag('column', name, 'run')} "
                "if all are runs"
            )
        self._pass_over(runs.isin(summaries))
        if not runs.str.contains(r"\d").any():
            self.notes.append(f"The runs are named {listed(list(self.column('run').unique()))}.")

    def select(self) -> None:
        """Keeps the rows that --only asks for."""
        columns = self.roles | {name.casefold(): name for name in self.texts}
        only = self.options.only
        if self.options.sheet and not self.heading.grid.sheet:
            only = [*only, ("sheet", self.options.sheet)]
        for written, wanted in only:
            key = written.removesuffix("!").strip()
            if key not in columns:
                raise DefarmError(f"--only: {unknown('column', key, self.texts)}")
            texts = self.texts[columns[key]]
            present = set(texts)
            values = [wanted] if wanted in present else [v.strip() for v in wanted.split(",")]
            if absent := [value for value in values if value not in present]:
                raise DefarmError(f"--only: {unknown(columns[key], absent[0], present)}")
            is_named = texts.isin(values)
            is_kept = ~is_named if written.endswith("!") else is_named  # NAME!=VALUE
            self._keep(is_kept, columns[key])

    def _keep(self, is_kept: pd.Series, name: str) -> None:
        if others := list(self.texts.loc[~is_kept, name].unique()):
            rows = counted((~is_kept).sum(), "row")
            self.notes.append(f"Passed over {rows} whose {name} is {listed(others)}.")
        self._narrow(is_kept)

    def keep_one_algorithm(self) -> None:
        if "algorithm" not in self.roles:
            return
        name = self.roles["algorithm"]
        algorithms = self.column("algorithm")
        present = list(algorithms.unique())
        if len(present) > 1 and "" in present:
            raise DefarmError(f"row {(algorithms == '').idxmax()} has no {name}")
        if len(present) > 1 and self.options.label not in present:
            raise DefarmError(
                f"it has several algorithms: {listed(present)}. Give one as --label, or choose "
                f"it as with {flag('only', name, present[0])}"
            )
        if len(present) > 1:
            self._keep(algorithms == self.options.label, name)
        elif present != [self.options.label]:
            self.notes.append(f"The table calls the algorithm {present[0]!r}.")

    def check_cells(self) -> None:
        """Refuses rows whose cells may have slipped, and quotes that have swallowed rows."""
        separator = self.heading.grid.separator
        for row in self.rows.values():
            if row.number in self.texts.index and len(row.cells) > len(self.heading.names):
                raise DefarmError(
                    f"row {row.number} has more cells than the heading; is a comma a decimal one?"
                )
            lines = [line for cell in row.cells for line in text_of(cell).split("\n")[1:]]
            if separator.strip() and any(line.count(separator) > 1 for line in lines):
                raise DefarmError(f"a quotation mark joins several rows, up to row {row.number}")

    def numbers(self) -> pd.DataFrame:
        """Returns the result and the counts, under the names of their roles."""
        counts = [role for role in _COUNTS if role in self.roles and self.column(role).any()]
        roles = [*counts, self.result]
        # A count such as 100.000 casts doubt even on a file that should have decimal points.
        may_assume_point = self.heading.grid.suggests_point and not any(
            self.column(role).str.contains(r"\.\d{3}$").any() for role in counts
        )
        cells = (pair for role in roles for pair in self._cells(role))
        mark = self.options.decimal or decimal_mark(cells, may_assume_point)
        self.notes.insert(0, self.heading.grid.describe(mark))
        columns = {role: list(self._read(role, mark)) for role in roles}
        return pd.DataFrame(columns, index=self.texts.index)

    def _cells(self, role: str) -> Iterator[tuple[int, Cell]]:
        return iter(self.cells.loc[self.texts.index, self.roles[role]].items())

    def _read(self, role: str, mark: str) -> Iterator[float]:
        is_count = role in _COUNTS
        for row, cell in self._cells(role):
            number = number_in(cell, mark)
            if number is not None and math.isfinite(number) and not is_count:
                yield number
            elif number is not None and 1 <= number < 2**53 and number % 1 == 0:
                yield int(number)
            else:
                kind = "whole number from 1 up" if is_count else "finite number"
                if cell == "" and role == "dimension":
                    kind += ", in every row and not in merged cells"
                raise DefarmError(
                    f"row {row}: {self.roles[role]} must be a {kind}; got {text_of(cell)[:30]!r}"
                )

    def refuse_infeasible_runs(self) -> None:
        """An imported run has no point to check, and would count as feasible."""
        for name in self.texts:
            texts = self.texts[name].str.casefold()
            if plain_name(name) in _VIOLATIONS:
                is_infeasible = texts.str.match(r"\+?[0.,]*[1-9]")
            elif plain_name(name) in _FEASIBLE:
                is_infeasible = texts.isin(["0", "false", "no", "n", "f", "falsch", "faux"])
            else:
                continue
            if is_infeasible.any():
                raise DefarmError(
                    f"by the column {name!r}, the run in row {is_infeasible.idxmax()} is not "
                    "feasible. Only feasible runs can be imported, and leaving out the others "
                    "would flatter the algorithm; leave out that whole problem with --only"
                )

    def _only_describes(self, name: str) -> bool:
        """Says whether a column may differ from run to run without telling anything apart."""
        texts = self.texts[name]
        plain = plain_name(name)
        harmless_roles = {"error", "value", "run"} - {self.result}  # a seed beside a run's number
        if self.is_declared(name) or harmless_roles.intersection(roles_of(name)):
            return True
        if plain in _INDICES:
            return texts.is_unique and texts.str.fullmatch(r"\d+").all()
        first_word = plain.partition("_")[0]
        if texts.map(is_summary).any() and first_word != "stop":
            return False
        repeats = texts.value_counts()
        if first_word in _REMARKS:  # a number here may be the decimals of the cell before
            may_name_groups = "run" not in self.roles and "" not in repeats and repeats.min() > 1
            return not (may_name_groups or texts.str.fullmatch(r"\d+").any())
        if "run" not in self.roles and repeats.nunique() == 1 and repeats.max() > 1:
            return False  # the same few times again and again may be checkpoints
        return first_word in _MEASURES or bool(re.fullmatch(r"(best_)?x_?\d*", plain))

    def _may_tell_apart(self, unclear: list[str]) -> DefarmError:
        name = unclear[0]
        values = list(self.texts[name].unique())
        remedies = [
            f"Choose rows, as with {flag('only', name, values[0])}",
            f"pool them with {flag('column', ','.join(unclear), 'ignore')}",
        ]
        subject = "text splits the rows into sections, whose number"
        if name in self.heading.names:
            subject = f"the column {name!r}"
            role = "ROLE" if "run" in self.roles else "run"
            remedies.append(f"say what it holds, as with {flag('column', name, role)}")
        return DefarmError(
            f"{subject} differs within one problem ({listed(values)}), so it may tell runs, "
            f"algorithms, instances or budgets apart. {'; or '.join(remedies)}"
        )

    def check_other_columns(self, used: set[str], problems: list[pd.Series]) -> None:
        """Names the columns that are not used. Stops if one splits the rows of a problem."""
        others = [name for name in self.texts if name not in used]
        differs = self.texts[others].groupby(problems).nunique().max() > 1
        if unclear := [n for n in others if differs[n] and not self._only_describes(n)]:
            raise self._may_tell_apart(unclear)
        described = []
        for name in (name for name in others if name in self.heading.names):
            values = list(self.texts[name].unique())
            shown = repr(values[0][:30]) if len(values) == 1 else f"{len(values):,} values"
            described.append(f"{name} ({shown})")
        if described:
            self.notes.append(f"Passed over the columns: {', '.join(described)}.")

    def name_other_rows(self) -> None:
        if rows := [self.rows[number] for number in sorted(self._no_runs)]:
            named = [str(row) for row in rows[:_MOST_NAMED]]
            named += [str(row.number) for row in rows[_MOST_NAMED:]]
            self.notes.append(f"Passed over what is no run: {', '.join(named)}.")
