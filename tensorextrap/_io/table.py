"""Columns of delimited text. NumPy parses a clean file, and the csv module any other."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, pairwise

import numpy as np

from .numbers import is_missing, is_word, read_number
from .source import Source

_COMMENT_LINE = re.compile(r"\s*(?:%|```|#(?!N/A|NAME\?|DIV/0!|VALUE!|REF!|NUM!))")
_COMMENT = re.compile(r"(?:^|\s)(?:[#%]+(?:\s|$)|//\s).*")
_PLAIN = bytes(range(32, 256)).translate(None, b'"#%`')
_SPACED = bytes.maketrans(b",;|", b"   ")
_END = "\0"
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)', re.ASCII)


@dataclass(frozen=True)
class Table:
    """Rows of `width` cells. `data` is UTF-8, ends with a newline and starts at line `start`."""

    source: Source
    data: bytes
    width: int = 0
    separator: str | None = None  # None is any white space
    header: tuple[str, ...] = ()
    start: int = 1
    ragged: bool = False  # a row may end early, or go on with a remark
    uneven: bool = False  # a column may end early
    gaps: bool = False  # a number may be missing, and is then NaN

    @classmethod
    def of(cls, text: str, source: Source, width: int = 0) -> "Table":
        return cls(source, (text if text.endswith("\n") else f"{text}\n").encode(), width)

    def after(self, line: int) -> "Table":
        skipped = sum(map(len, islice(io.BytesIO(self.data), line + 1 - self.start)))
        return replace(self, data=self.data[skipped:], start=line + 1)

    def lines(self) -> Iterator[str]:
        """Every line, with comments blanked: whole lines after # or %, and ends after ` # `."""
        for line in io.TextIOWrapper(io.BytesIO(self.data), "utf-8"):
            if "#" in line or "%" in line or "//" in line or "`" in line:
                line = "\n" if _COMMENT_LINE.match(line) else line
                line = line if '"' in line else _COMMENT.sub("", line)
            yield line

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of every row."""
        number = self.start
        if self.separator is None:
            yield from (
                row for row in enumerate(map(split_words, self.lines()), number) if any(row[1])
            )
            return
        lines = chain(self.lines(), [_END])  # a quote that is never closed takes this in too
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        with suppress(csv.Error):
            for cells in reader:
                if cells == [_END]:
                    return
                if cells and cells[-1].endswith(_END):
                    break
                cells = list(map(str.strip, cells))
                if any(cells) or (self.gaps and len(cells) > 1):
                    yield number, cells
                number = self.start + reader.line_num
        raise ValueError(f"{self.source}, line {number}: a quote is not closed")

    @cached_property
    def cells(self) -> list[list[str]]:
        """Each column as text."""
        flat = self._plain_cells() or list(chain.from_iterable(self._fitted_rows()))
        return [flat[column :: self.width] for column in range(self.width)]

    def _plain_cells(self) -> list[str] | None:
        """All at once, if there is no quote, comment, padding, empty cell or second header."""
        separator = self.separator or " "
        if not self._is_regular(self.data, _PLAIN) or b"// " in self.data:
            return None
        flat = self.data[:-1].decode().replace("\n", separator).split(separator)
        repeated = self.header and self.header[-1] in flat[self.width - 1 :: self.width]
        return flat if not repeated and all(flat) and flat == list(map(str.strip, flat)) else None

    def _fitted_rows(self) -> Iterator[list[str]]:
        width, header = self.width, list(self.header)
        for number, cells in self.rows():
            if cells == header:
                raise ValueError(f"{self.source}, line {number}: the header appears a second time")
            if len(cells) != width:
                if not self._fits(cells):
                    raise ValueError(
                        f"{self.source}, line {number}: expected {width} values, "
                        f"found {len(cells)}: {' '.join(cells)!r:.60}"
                    )
                cells = cells[:width] + [""] * (width - len(cells))
                self.source.check_size(number * width)
            yield cells

    def _fits(self, cells: list[str]) -> bool:
        if len(cells) < self.width:
            return not self.gaps and (self.ragged or bool(self.header))
        remark = self.ragged and any(map(is_word, cells[self.width - 1 : self.width + 1]))
        return remark or not any(cells[self.width :])

    def _is_regular(self, data: bytes, content: bytes) -> bool:
        """Whether each line is `width` runs of the bytes in `content`, between separators."""
        separator = (self.separator or " ").encode()
        marks = data.translate(None, content.replace(separator, b""))
        return marks == (separator * (self.width - 1) + b"\n") * (len(marks) // self.width)

    def whole_numbers(self) -> np.ndarray | None:
        """The columns, most quickly, if the table holds nothing but digits and separators."""
        # Runs of lines that fit the cache. NumPy lets other threads run while it parses one.
        stops = {self.data.index(b"\n", i) + 1 for i in range(0, len(self.data), 1 << 18)}
        parts = []
        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
            for part in pool.map(self._parse_digits, pairwise(sorted({0, *stops, len(self.data)}))):
                if part is None:
                    pool.shutdown(cancel_futures=True)
                    return None
                parts.append(part.T)
        return np.concatenate(parts, 1, np.empty((self.width, sum(len(p.T) for p in parts)), "i8"))

    def _parse_digits(self, span: tuple[int, int]) -> np.ndarray | None:
        run = self.data[slice(*span)]
        if not self._is_regular(run, b"0123456789"):
            return None
        spaced = run if self.separator in (None, "\t") else run.translate(_SPACED)
        numbers = np.fromstring(spaced, np.uint64, sep=" ")
        # Counting the digits reveals an empty cell, a leading zero or an overflow.
        powers = [10**k for k in range(1, len(str(numbers.max(initial=0))))]
        length = 2 * len(numbers) + sum(np.count_nonzero(numbers >= power) for power in powers)
        exact = length == len(run) and len(powers) < 18 and len(numbers) % self.width == 0
        return numbers.view(np.int64).reshape(-1, self.width) if exact else None

    def clean_numbers(self, kinds: Mapping[int, type]) -> list[np.ndarray] | None:
        """As `numbers`, several times faster, or None if a line needs a closer look."""
        types = [
            "i8" if kinds.get(c) is int else "f8" if c in kinds else "U1" for c in range(self.width)
        ]
        marked = self.source.decimal_comma or (self.separator != "," and b"," in self.data)
        if marked or b'"' in self.data or next(self.rows(), None) is None:
            return None
        lines = io.BytesIO(self.data) if len(kinds) == self.width else self.lines()
        try:
            record = np.dtype([("", kind) for kind in types])
            rows = np.loadtxt(lines, record, None, self.separator, ndmin=1, encoding="utf-8")
        except (ValueError, DeprecationWarning):
            return None
        return [rows[f"f{column}"] for column in kinds]

    def numbers(self, kinds: Mapping[int, type]) -> list[np.ndarray]:
        """The columns in `kinds`, each as finite int or float, or as complex if it needs to be."""
        columns = self.clean_numbers(kinds)
        if columns is None:
            values = self._values({cell for column in kinds for cell in self.cells[column]})
            columns = [self._convert(self.cells[c], kind, values) for c, kind in kinds.items()]
        for column in columns:
            self.require(
                ~np.isinf(column) if self.gaps else np.isfinite(column), column, "a finite number"
            )
        return columns

    def _values(self, cells: set[str]) -> dict[str, object]:
        """The number in each cell. One like 1,200 is read with the mark that the others show."""
        both = {c: (read_number(c, "."), read_number(c, ",")) for c in cells}
        shown = {
            point is None for point, comma in both.values() if (point is None) != (comma is None)
        }
        if self.source.decimal_comma is not None:
            shown = {self.source.decimal_comma}
        values: dict[str, object] = {}
        for cell, (point, comma) in both.items():
            if point is None or comma is None or point == comma or not cell[-1].isdigit():
                values[cell] = comma if point is None else point
            elif len(shown) == 1:
                values[cell] = comma if True in shown else point
            elif not shown and (self.separator == ";" or "." in cell):
                values[cell] = point if "." in cell else comma
            else:
                values[cell] = ...
        return values | {cell: np.nan for cell in cells if self.gaps and is_missing(cell)}

    def _convert(self, cells: list[str], kind: type, values: dict[str, object]) -> np.ndarray:
        if self.uneven:
            cells = cells[: max(row for row, cell in enumerate(cells) if cell) + 1]
        numbers = [values[cell] for cell in cells]
        for row, number in enumerate(numbers):
            if number is ...:
                raise self.error(
                    row,
                    f"the separator in {cells[row]!r} could mark decimals or thousands; "
                    "pass --decimal-comma or --no-decimal-comma",
                )
            if not isinstance(number, complex | float if kind is complex else float):
                found = repr(cells[row]) if cells[row] else "nothing"
                raise self.error(row, f"expected a number, found {found:.60}")
        column = np.array(numbers)
        if kind is int:
            self.require(
                (abs(column) < 2**53) & (column == column.round()), column, "a whole number"
            )
        return column.astype(np.int64) if kind is int else column

    def require(self, valid: np.ndarray, values: np.ndarray, expected: str) -> None:
        """Name the first row that is not `valid`."""
        if not valid.all():
            row = int(valid.argmin())
            raise self.error(row, f"expected {expected}, found {values[row]}")

    def error(self, row: int, problem: str) -> ValueError:
        number, _ = next(islice(self.rows(), row, None))
        return ValueError(f"{self.source}, line {number}: {problem}")


def split_words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
