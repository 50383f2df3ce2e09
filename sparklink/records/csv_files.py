"""Delimited text, as people save it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparklink.errors import InputError
from sparklink.jit import kernel
from sparklink.records.decoding import TextFile
from sparklink.records.files import FileSource
from sparklink.records.header import header_row, names_in
from sparklink.segments import Array

LONGEST_ROW = 1 << 17
"""Bytes."""
PIECE_BYTES = 8 << 20

_FIELD_START, _PLAIN, _QUOTED, _CLOSED = range(4)
_STATE, _LINE, _ROW_LINE, _ROW_BYTES, _LAST = range(5)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    width: int
    """The header's cells, with any empty ones at its end."""
    lines: int
    """Up to the end of the header."""


@dataclass(frozen=True)
class Piece:
    """Whole rows."""

    start: int
    stop: int
    line: int


def find_dialect(label: str, text: str, delimiter: str | None) -> Dialect:
    """From a file's first lines. The delimiter is the one that gives most rows the same, large number of cells."""
    lines, skipped = io.StringIO(text, newline="").readlines(), 0
    if lines and (told := re.fullmatch(r'"?sep=([\t -~])"?\s*', lines[0])):
        delimiter, skipped = delimiter or told[1], 1

    def parse(mark: str) -> list[tuple[list[str], int]]:
        reader, rows = csv.reader(lines[skipped:], delimiter=mark), list[tuple[list[str], int]]()
        with suppress(csv.Error):  # Whatever is wrong further down is reported when that row is read.
            rows.extend((row, reader.line_num + skipped) for row in islice(reader, 200))
        return rows

    def evenness(mark: str) -> tuple[bool, float, int]:
        rows = [row for row, _ in parse(mark) if any(row)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return width > 1, round(count / max(len(rows), 1) * 3) + (count == len(rows)), width

    delimiter = delimiter or max(",;\t|", key=evenness)
    rows = parse(delimiter)
    if (header := header_row([row for row, _ in rows])) is None:
        raise InputError(f"{label} is empty")
    return Dialect(delimiter, names_in(rows[header][0]), len(rows[header][0]), rows[header][1])


@dataclass(frozen=True)
class CsvSource(FileSource):
    """Every column is read as text. Rows with nothing in them are no records."""

    @cached_property
    def _file(self) -> TextFile:
        with self.failures():
            return TextFile.open(self.label, self.path, self.reading.encoding)

    @cached_property
    def _dialect(self) -> Dialect:
        start = b""
        with self.failures():
            for block in self._file.blocks():
                if len(start := start + block) > LONGEST_ROW:
                    start = start[: max(start.rfind(b"\n"), start.rfind(b"\r"), 0)]
                    break
        if b"\0" in start:
            raise InputError(f"{self.label} is not a text file; give it the extension of its format")
        if not start and self.path.stat().st_size > LONGEST_ROW:
            raise self._too_long(1)
        return find_dialect(self.label, self._file.decode(start, 1), self.reading.delimiter)

    @property
    def columns(self) -> list[str]:
        return self._dialect.names

    @property
    def warnings(self) -> list[str]:
        guess = f"{self.label} is not UTF-8, and was read as Windows-1252. If it is neither, set read.encoding."
        return [guess] * self._file.guessed

    @property
    def decimal_comma(self) -> bool | None:
        return False if self._dialect.delimiter == "," else None

    def pieces(self) -> Sequence[Sequence[Piece]]:
        """A file that cannot be entered in the middle is one piece, of several parts."""
        return [[piece] for piece in self._cuts] if self._file.seekable else [self._cuts]

    @cached_property
    def _cuts(self) -> list[Piece]:
        """One quick pass finds where rows end, which a line break inside quotes does not."""
        state, cuts, done = np.array([_FIELD_START, 1, 1, 0, 0]), [(0, 1)], 0
        with self.failures():
            for block in self._file.blocks():
                end = _scan(np.frombuffer(block, np.uint8), ord(self._dialect.delimiter), self._dialect.lines, state)
                if state[_ROW_BYTES] > LONGEST_ROW:
                    raise self._too_long(state[_ROW_LINE])
                if end and done + end - cuts[-1][0] >= PIECE_BYTES and state[_ROW_LINE] > self._dialect.lines:
                    cuts.append((done + end, int(state[_ROW_LINE])))
                done += len(block)
        if state[_STATE] == _QUOTED:
            raise InputError(f"{self.label}, line {state[_ROW_LINE]}: a quote is never closed; is the file cut short?")
        stops = [start for start, _ in cuts[1:]] + [done]
        return [Piece(start, stop, line) for (start, line), stop in zip(cuts, stops, strict=True)]

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.label}, line {line}: the row is over the limit of {LONGEST_ROW:,} bytes, or a quote is not closed"
        )

    def read(self, piece: Sequence[Piece], columns: Sequence[str]) -> Iterator[pa.Table]:
        with self.failures():
            for part, data in zip(piece, self._bytes(piece), strict=True):
                text, line = self._file.decode(data, part.line), part.line
                if part.start == 0:
                    stream = io.StringIO(text, newline="")
                    line += len(list(islice(stream, self._dialect.lines)))
                    text = stream.read()
                table = self._parse(text.rstrip("\x1a"), line)
                yield pa.table({name: table.column(self.columns.index(name)) for name in columns})

    def _bytes(self, parts: Sequence[Piece]) -> Iterator[bytes]:
        if self._file.seekable:
            with self.path.open("rb") as file:
                file.seek(parts[0].start)
                yield from (file.read(part.stop - part.start) for part in parts)
            return
        blocks, held = self._file.blocks(), bytearray()
        for part in parts:
            while len(held) < part.stop - part.start:
                held += next(blocks)
            yield bytes(held[: part.stop - part.start])
            del held[: part.stop - part.start]

    def _parse(self, text: str, line: int) -> pa.Table:
        """By Arrow if every row is as wide as the header, and otherwise slowly, to say which is not."""
        dialect, names = self._dialect, [f"c{k}" for k in range(self._dialect.width)]
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * PIECE_BYTES),
                pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return self._parse_slowly(text, line)
        empty = np.ones(len(table), dtype=bool)
        for column in table.columns:
            if not empty.any():
                return table
            empty &= pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy()
        return table.filter(~empty)

    def _parse_slowly(self, text: str, line: int) -> pa.Table:
        dialect, rows, width = self._dialect, list[list[str]](), len(self.columns)
        reader, before = csv.reader(io.StringIO(text, newline=""), delimiter=dialect.delimiter), 0
        for row in reader:
            if filled := len(names_in(row)):
                if len(row) < width or filled > dialect.width:
                    cause = "is the file cut short?" if len(row) < width else "is a delimiter not in quotes?"
                    raise InputError(
                        f"{self.label}, line {line + before}: {len(row)} cells where the header has {width}; {cause}"
                    )
                rows.append(row)
            before = reader.line_num
        return pa.table({f"c{k}": pa.array([row[k] for row in rows], pa.string()) for k in range(width)})


@kernel
def _scan(data: Array, delimiter: int, header_lines: int, state: Array) -> int:
    """Follow quotes and lines through a block. Returns where its last whole row ends, or 0."""
    mode, line, row_line, row_bytes, last, end = state[0], state[1], state[2], state[3], state[4], 0
    for at in range(len(data)):
        byte = data[at]
        row_bytes += 1
        if byte == 10 or byte == 13:
            line += byte == 13 or last != 13
            if mode != _QUOTED or line <= header_lines + 1:
                if row_bytes > LONGEST_ROW:
                    break
                mode, row_line, row_bytes = _FIELD_START, line, 0
                if byte == 10 or (at + 1 < len(data) and data[at + 1] != 10):
                    end = at + 1
        elif byte == 34:
            mode = _CLOSED if mode == _QUOTED else _PLAIN if mode == _PLAIN else _QUOTED
        elif mode != _QUOTED:
            mode = _FIELD_START if byte == delimiter else _PLAIN
        last = byte
    state[0], state[1], state[2], state[3], state[4] = mode, line, row_line, row_bytes, last
    return end
