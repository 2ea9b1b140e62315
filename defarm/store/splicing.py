"""Making one Parquet file of several, without decoding their rows.

A file is its row groups and then a footer, which gives their positions. A worker takes its file
apart, and the driver only has to write the row groups in a row, and to move those positions.
That is 150 times cheaper than encoding the rows again.

pyarrow cannot do that, so the footer is read here, in Thrift's compact protocol. The numbers of
the fields are those of parquet.thrift. Any field that is not listed here is refused, since it
might hold a position too, as that of a bloom filter does.
"""

from collections.abc import Iterator
from typing import NamedTuple

_MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_NUM_ROWS = 3  # a field of FileMetaData
_ROW_GROUPS = 4  # the next one
# Within a RowGroup: its own file_offset, and each column's, with those of its pages.
_POSITIONS = {(5,), (1, 2), (1, 3, 9), (1, 3, 10), (1, 3, 11)}
_ORDINAL = (7,)  # the last field. It is optional, and would be wrong
# The fields of each struct, by the struct's path within a RowGroup.
_KNOWN_FIELDS: dict[tuple[int, ...], set[int]] = {
    (): {1, 2, 3, 5, 6, 7},  # RowGroup
    (1,): {2, 3},  # ColumnChunk
    (1, 3): {1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13, 16},  # ColumnMetaData
    (1, 3, 12): {1, 2, 3, 4, 5, 6, 7, 8},  # Statistics
    (1, 3, 13): {1, 2, 3},  # PageEncodingStats
    (1, 3, 16): {1, 2, 3},  # SizeStatistics
}
# The rest of FileMetaData: version, schema, key_value_metadata, created_by and column_orders.
_FIELDS_OF_THE_FORM = {1, 2, 5, 6, 7}


Form = tuple[bytes, bytes]  # a footer before and after its row groups: the schema, above all


class UnknownField(ValueError):
    """The footer has a field that splicing might make wrong."""


class RowGroups(NamedTuple):
    """A Parquet file, taken apart."""

    data: bytes
    rows: int
    groups: int
    between: list[bytes]  # the footer's entries for them, cut at each position
    positions: list[int]  # counted from the start of `data`
    form: Form  # files with the same form can be spliced


def _varint(number: int) -> bytes:
    found = bytearray()
    while number > 0x7F:
        found.append(number & 0x7F | 0x80)
        number >>= 7
    found.append(number)
    return bytes(found)


class _Cut(NamedTuple):
    """Bytes of the footer that hold a position in the file, or that are to be left out."""

    start: int
    end: int
    position: int | None


class _Footer:
    """Reads a footer from the front. Thrift stores a whole number n >= 0 as the varint of 2 n."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.at = 0
        self.cuts: list[_Cut] = []

    def unsigned(self) -> int:
        number = shift = 0
        while True:
            byte = self.content[self.at]
            self.at += 1
            number |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80:
                return number

    def list_header(self) -> tuple[int, int]:
        count, kind = divmod(self.content[self.at], 16)
        self.at += 1
        if count == 15:  # too many for four bits, so the count follows
            count = self.unsigned()
        return count, kind

    def fields(self) -> Iterator[tuple[int, int, int]]:
        """Yields each field's number, kind and start. The caller must read past its value."""
        number = 0
        while header := self.content[self.at]:
            start = self.at
            self.at += 1
            step = header >> 4  # from the field before. After a 0, the number itself follows
            number = number + step if step else self.unsigned() >> 1
            yield number, header & 15, start
        self.at += 1

    def skip(self, kind: int, path: tuple[int, ...] | None = None) -> None:
        """Reads past a value. Given its path within a row group, it notes the positions."""
        if kind in (_I16, _I32, _I64):
            start = self.at
            number = self.unsigned() >> 1
            if number and path in _POSITIONS:  # 0 stands for none
                self.cuts.append(_Cut(start=start, end=self.at, position=number))
        elif kind == _STRUCT:
            known = None if path is None else _KNOWN_FIELDS.get(path, set())
            for field, its_kind, start in self.fields():
                if known is not None and field not in known:
                    raise UnknownField(f"cannot splice field {field} at {path} in a row group")
                self.skip(its_kind, None if path is None else (*path, field))
                if path == () and (field,) == _ORDINAL:
                    self.cuts.append(_Cut(start=start, end=self.at, position=None))
        elif kind in (_LIST, _SET):
            count, its_kind = self.list_header()
            for _ in range(count):
                self.skip(_BYTE if its_kind in (_TRUE, _FALSE) else its_kind, path)
        elif kind == _BINARY:
            length = self.unsigned()
            self.at += length
        else:
            self.at += {_TRUE: 0, _FALSE: 0, _BYTE: 1, _DOUBLE: 8}[kind]


def _cut_up(content: bytes, start: int, end: int, cuts: list[_Cut]) -> list[bytes]:
    """Returns what lies before, between and after the positions in this part of a footer."""
    between = [b""]
    for cut in cuts:
        between[-1] += content[start : cut.start]
        start = cut.end
        if cut.position is not None:
            between.append(b"")
    between[-1] += content[start:end]
    return between


def taken_apart(file: bytes) -> RowGroups:
    """Takes a file that has just been written. It may raise UnknownField."""
    # A file ends with its footer, four bytes for the footer's length, and the magic word.
    footer_start = len(file) - 8 - int.from_bytes(file[-8:-4], "little")
    content = file[footer_start:-8]
    footer = _Footer(content)
    for field, kind, _ in footer.fields():
        if field == _NUM_ROWS:
            before = content[: footer.at]
            rows = footer.unsigned() >> 1
        elif field == _ROW_GROUPS:
            groups, _ = footer.list_header()
            groups_start = footer.at
            for _ in range(groups):
                footer.skip(_STRUCT, ())
            groups_end = footer.at
        elif field in _FIELDS_OF_THE_FORM:
            footer.skip(kind)
        else:
            raise UnknownField(f"cannot splice a file whose footer has field {field}")
    return RowGroups(
        data=file[len(_MAGIC) : footer_start],
        rows=rows,
        groups=groups,
        between=_cut_up(content, groups_start, groups_end, footer.cuts),
        positions=[cut.position - len(_MAGIC) for cut in footer.cuts if cut.position is not None],
        form=(before, content[groups_end:]),
    )


def spliced(parts: list[RowGroups]) -> Iterator[bytes]:
    """Yields the bytes of one file with the rows of these, which have the same form."""
    before, after = parts[0].form
    rows = sum(part.rows for part in parts)
    count = sum(part.groups for part in parts)
    next_field = 1 << 4 | _LIST
    long_list = 15 << 4 | _STRUCT
    footer = [before, _varint(2 * rows), bytes([next_field, long_list]), _varint(count)]
    yield _MAGIC
    start = len(_MAGIC)
    for part in parts:
        yield part.data
        for text, position in zip(part.between, part.positions, strict=False):
            footer += text, _varint(2 * (start + position))
        footer.append(part.between[-1])
        start += len(part.data)
    whole = b"".join([*footer, after])
    yield whole + len(whole).to_bytes(4, "little") + _MAGIC
