"""The block of numbers in a competition's file, with the names of its rows and its columns.

`competition.py` decides which way the block lies, and then asks here which of its lines are runs.
"""

import itertools
import re
import statistics
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from defarm.errors import DefarmError
from defarm.importing.grids import CellGrid, FileRow, grids_of, one_sheet, text_of, without_empty
from defarm.importing.numbers import ASK_FOR_THE_MARK, Cell, decimal_mark, is_number, number_in
from defarm.importing.options import Options, flag
from defarm.importing.run_names import is_summary, series_of, sort_names
from defarm.importing.runs import Array

_SAMPLED_ROWS = 50
_MOST_SUMMARIES = 5  # best, worst, median, mean and deviation


@dataclass(frozen=True)
class NamedMatrix:
    values: Array
    row_names: list[str]  # empty texts where the file has none
    column_names: list[str]
    notes: list[str]  # on how it was read, and what was passed over

    def turned(self) -> "NamedMatrix":
        return replace(
            self, values=self.values.T, row_names=self.column_names, column_names=self.row_names
        )

    def without_columns(self, places: list[int], why: str) -> "NamedMatrix":
        if not places:
            return self
        names = ", ".join(self.column_names[k] or f"number {k + 1}" for k in places)
        return replace(
            self,
            values=np.delete(self.values, places, axis=1),
            column_names=[name for k, name in enumerate(self.column_names) if k not in places],
            notes=[*self.notes, f"Passed over {why}: {names}."],
        )


def _with_whole_names(grid: CellGrid) -> CellGrid:
    """Spaces also split names such as "Run 1". A word keeps its number if it comes again."""
    if grid.separator != " ":
        return grid
    words = Counter(cell for row in grid.rows for cell in row.cells if not is_number(cell))
    rows = []
    for row in grid.rows:
        cells: list[Cell] = []
        for cell in row.cells:
            if cells and words[cells[-1]] > 1 and str(cell).rstrip(":").isdecimal():
                cell = f"{cells.pop()} {cell}"
            cells.append(cell)
        rows.append(FileRow(row.number, cells))
    return replace(grid, rows=rows)


def _letters_outside_numbers(grid: CellGrid) -> float:
    """Counts them in a typical row, so that neither a title nor a note has a say."""
    sample = replace(grid, rows=grid.rows[:: 1 + len(grid.rows) // _SAMPLED_ROWS])
    return statistics.median(
        sum(len(text_of(cell).replace(" ", "")) for cell in row.cells if not is_number(cell))
        for row in _with_whole_names(sample).rows
    )


def _best_split(splits: list[CellGrid], mark: str | None) -> CellGrid:
    """Returns the split that leaves least outside of numbers."""
    letters = [_letters_outside_numbers(grid) for grid in splits]
    best = [grid for grid, count in zip(splits, letters, strict=True) if count == min(letters)]
    # If the split at spaces does as well as that at commas, a comma may be a decimal mark.
    if len(best) > 1 and best[0].separator == ",":
        if mark is None:
            middle = best[1].rows[len(best[1].rows) // 2]
            raise DefarmError(f"in {middle}, a comma may or may not end a cell; {ASK_FOR_THE_MARK}")
        return best[1] if mark == "comma" else best[0]
    return best[0]


def _count_numbers(cells: list[Cell]) -> int:
    return sum(map(is_number, cells))


def _has_numbers(row: FileRow) -> bool:
    return is_number(row.cells[-1]) or 2 * _count_numbers(row.cells) > len(row.cells)


def _is_index(cells: list[Cell]) -> bool:
    """Says whether its numbers count up from 0 or 1."""
    found = [text_of(cell).removesuffix(".0") for cell in cells if is_number(cell)]
    if found[:2] == ["0", "0"]:  # the first is the corner of two indices
        found = found[1:]
    from_zero = [str(k) for k in range(len(found) + 1)]
    counts_up = found in (from_zero[:-1], from_zero[1:])
    # A short line of errors might count up by chance. Text beside the numbers rules that out.
    fewest = 4 if len(found) == len(cells) else 2
    return counts_up and len(found) >= fewest


def _block(rows: list[FileRow]) -> list[FileRow]:
    """Returns the rows of numbers. All other rows must be text, and lie above or below them."""
    with_numbers = list(filter(_has_numbers, rows))
    widths = Counter(len(row.cells) for row in with_numbers)
    ((width, _),) = widths.most_common(1)
    full = [row for row in with_numbers if len(row.cells) == width]
    counts = {row.number: _count_numbers(row.cells) for row in rows}
    usual = statistics.median(counts[row.number] for row in full)
    block = [row for row in full if 2 * counts[row.number] > usual]
    if len(block) > 1 and _is_index(block[0].cells):
        block.pop(0)
    numbers = {row.number for row in block}
    for row in rows:
        if row.number in numbers:
            continue
        first = text_of(row.cells[0])
        is_remark = f"{first} ".startswith(("# ", "%")) or is_summary(first)
        is_heading = row.number < block[0].number and _is_index(row.cells)
        if is_remark or is_heading:
            continue
        is_numeric = 2 * counts[row.number] > len(row.cells) - row.cells.count("")
        if is_numeric and len(row.cells) != width:
            raise DefarmError(
                f"{row} has {len(row.cells)} cells, and most have {width}; it may be cut short"
            )
        is_repeated = any(row.cells == above.cells for above in rows[: rows.index(block[0])])
        is_between = block[0].number < row.number < block[-1].number and not is_repeated
        if is_numeric or is_between or text_of(row.cells[-1]).endswith(("!", "#N/A")):
            block.append(row)  # so that its text is refused
    return block


def _count_name_columns(block: list[FileRow], separator: str) -> int:
    """The first columns name the rows if they are mostly text, or count the rows."""
    count = 0
    for place in range(len(block[0].cells) - 1):
        column = [row.cells[place] for row in block if place < len(row.cells)]
        if 2 * _count_numbers(column) <= len(column) or _is_index(column):
            count = place + 1
        elif place > count or separator != " ":  # spaces split a name such as "0.1 MaxFEs"
            break
    return count


def _without_text_columns(rows: list[FileRow]) -> tuple[list[FileRow], list[str]]:
    """Takes out gaps and notes that lie to the right of numbers. Also returns a word on each."""
    numeric = [row for row in rows if _has_numbers(row)]
    starts = (next(k for k, c in enumerate(row.cells) if is_number(c)) for row in numeric[-3:])
    start = max(starts) + 2  # a single text column may still belong to the names
    texts: dict[int, str] = {}
    for place in range(start, max(len(row.cells) for row in numeric)):
        if any(is_number(cell) for row in numeric for cell in row.cells[place : place + 1]):
            continue
        cells = [text_of(cell) for row in rows for cell in row.cells[place : place + 1]]
        # A numbered heading, or a spreadsheet's errors, show a run that has no results.
        if not any(re.search(r"^#|\d$", cell) for cell in cells):
            texts[place] = next(filter(None, cells), "")
    kept = (
        (row.number, [cell for k, cell in enumerate(row.cells) if k not in texts]) for row in rows
    )
    notes = [f"Passed over column {k + 1} ({text[:30]!r})." for k, text in texts.items() if text]
    return without_empty(kept), notes


def _numbers(row: FileRow, skipped: int, mark: str) -> list[float]:
    numbers = []
    for cell in row.cells[skipped:] or row.cells:
        number = number_in(cell, mark)
        if number is None:
            raise DefarmError(f"row {row.number} has {text_of(cell)[:30]!r} among the numbers")
        numbers.append(number)
    return numbers


def _heading(
    rows: list[FileRow], block: list[FileRow], columns: int, separator: str
) -> FileRow | None:
    """Returns the nearest row above the block that has a name for each column of numbers."""
    for row in reversed([row for row in rows if row.number < block[0].number]):
        series = Counter(series_of(text_of(cell)) for cell in row.cells)
        # The longest series of names with a word and a number, such as "Run 1" and "Run 2".
        runs = max(count if "0" in name[1:] else 0 for name, count in series.items())
        fits = columns <= len(row.cells) <= len(block[0].cells)
        is_shifted = fits and runs > 1 and series[series_of(text_of(row.cells[0]))] == runs
        if (runs > columns and separator != " ") or (is_shifted and len(row.cells) > columns):
            raise DefarmError(f"{row} names more columns than have numbers")
        if fits:
            return row
    return None


def _parts(rows: list[FileRow], used: set[int]) -> list[str]:
    """Names the rows of numbers "part A", "part B" and so on, if comments split them."""
    groups = itertools.groupby(rows, key=lambda row: row.number in used)
    sizes = [len(list(group)) for is_used, group in groups if is_used]
    if len(sizes) == 1:
        return [""] * sizes[0]
    return [f"part {chr(ord('A') + k % 26)}" for k, size in enumerate(sizes) for _ in range(size)]


def _matrix_in(grid: CellGrid, given_mark: str | None) -> NamedMatrix:
    rows = _with_whole_names(grid).rows
    notes: list[str] = []
    if grid.separator != " ":  # there, words do not keep to columns
        rows, notes = _without_text_columns(rows)
    block = _block(rows)
    named = _count_name_columns(block, grid.separator)
    cells = ((row.number, cell) for row in block for cell in row.cells[named:])
    mark = given_mark or decimal_mark(cells, grid.suggests_point)
    values = np.array([_numbers(row, named, mark) for row in block])
    names = [" ".join(map(text_of, row.cells[:named])).strip() for row in block]
    if len(set(names)) == 1 and names[0].startswith("#"):
        raise DefarmError(f"row {block[0].number} has {names[0][:30]!r} among the numbers")

    columns = values.shape[1]
    heading = _heading(rows, block, columns, grid.separator)
    column_names = list(map(text_of, heading.cells[-columns:])) if heading else [""] * columns
    used = {row.number for row in block}
    notes.insert(0, grid.describe(mark))
    for kind, found in (("rows", names), ("columns", column_names)):
        if any(found):
            notes.append(f"Its {kind} are named {found[0][:40]!r} to {found[-1][:40]!r}.")
    notes += [f"Passed over {row}." for row in rows if row.number not in used and row != heading]
    row_names = names if any(names) else _parts(rows, used)
    return NamedMatrix(values=values, row_names=row_names, column_names=column_names, notes=notes)


def matrix_of(content: bytes, options: Options) -> NamedMatrix:
    grids = grids_of(content)
    with_numbers = [grid for grid in grids if any(map(_has_numbers, grid.rows))]
    if not with_numbers:
        raise DefarmError("it has no rows of numbers")
    if not grids[0].sheet:
        return _matrix_in(_best_split(with_numbers, options.decimal), options.decimal)
    sheet, notes = one_sheet(grids, with_numbers, options.sheet)
    matrix = _matrix_in(sheet, options.decimal)
    return replace(matrix, notes=matrix.notes + notes)


def _unnamed_mean(values: Array) -> int | None:
    """Returns how many columns there are before a summary, if a later one is their mean."""
    width = values.shape[1]
    misses: dict[int, float] = {}  # in standard deviations, by the number of runs
    for runs in range(max(2, width - _MOST_SUMMARIES), width):
        with np.errstate(all="ignore"):
            spread = values[:, :runs].std(axis=1, keepdims=True)
            mean = values[:, :runs].mean(axis=1, keepdims=True)
            is_telling = (spread > 1e-6 * abs(mean))[:, 0]
            distances = abs(values[:, runs:] - mean) / spread
        if len(set(spread[is_telling, 0])) > 2:
            misses[runs] = distances[is_telling].max(axis=0).min()
    # The mean of all runs but the last is near too, so the nearest decides.
    near = [runs for runs, miss in misses.items() if miss < 0.02]
    return min(near, key=misses.__getitem__, default=None)


def _of_a_second_series(names: list[str], summaries: set[str]) -> list[int]:
    """Returns the places from which on the runs seem to be another algorithm's."""
    runs = {place: name for place, name in enumerate(names) if name not in summaries}
    if len(set(runs.values())) < 2:
        return []
    numbers = {place: re.findall(r"\d+", name) for place, name in runs.items()}
    first = min(runs)
    if not any(numbers.values()):  # A, A, B, B
        has_groups = len(set(runs.values())) < len(runs)
        return [place for place in runs if has_groups and runs[place] != runs[first]]
    # 1, 2, 1, 2; or "DE1 run 1", "DE2 run 1"
    last_numbers = [found[-1:] for found in numbers.values()]
    if len(set(map(tuple, last_numbers))) == 1:  # "run 1 of 51"
        last_numbers = [found[:-1] for found in numbers.values()]
    return [place for k, place in enumerate(runs) if last_numbers[k] in last_numbers[:k]]


def only_runs(matrix: NamedMatrix, roles: dict[str, str]) -> NamedMatrix:
    """Leaves out the columns that are no runs. --column knows them by name, or else by place."""
    given = matrix.column_names
    summaries, doubtful = sort_names(given)
    repeated = {name for name, count in Counter(given).items() if count > 1}
    names = [n if n and n not in repeated else str(k) for k, n in enumerate(given, 1)]
    in_doubt = [k for k, name in enumerate(given) if name in doubtful]
    in_doubt += _of_a_second_series(given, summaries)
    if not any(re.search(r"\d", name) for name in given) and not summaries:
        first_summary = _unnamed_mean(matrix.values)
        if first_summary is not None:
            in_doubt += range(first_summary, len(given))
    if unsettled := [names[k] for k in in_doubt if names[k].casefold() not in roles]:
        listed = ",".join(dict.fromkeys(unsettled))
        raise DefarmError(
            f"among its runs, {listed} may be a summary or another algorithm's; say "
            f"{flag('column', listed, 'ignore')} or {flag('column', listed, 'run')}"
        )
    no_runs = []
    for place, name in enumerate(names):
        default = "ignore" if given[place] in summaries else "run"
        if roles.get(name.casefold(), default) != "run":
            no_runs.append(place)
    if len(no_runs) == len(names):
        raise DefarmError(f"it has no runs, but only {', '.join(names)}")
    return matrix.without_columns(no_runs, "what is no run")
