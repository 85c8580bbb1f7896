"""Columns of delimited text. NumPy parses a clean file, and the csv module any other."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from .numbers import is_missing, is_word, read_number
from .source import Source

_COMMENT_LINE = re.compile(r"\s*(?:%|```|#(?!N/A|NAME\?|DIV/0!|VALUE!|REF!|NUM!))")
_COMMENT = re.compile(r"(?:^|\s)(?:[#%]+(?:\s|$)|//\s).*")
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
            yield from (row for row in enumerate(map(_words, self.lines()), number) if any(row[1]))
            return
        reader = csv.reader(self.lines(), delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n") and "\n" in cells[-1][:-1]:
                    raise csv.Error  # the cell has taken in the rest of the file
                cells = list(map(str.strip, cells))
                if any(cells) or (self.gaps and len(cells) > 1):
                    yield number, cells
                number = self.start + reader.line_num
        except csv.Error:
            yield number, ['"']  # `cells` refuses this, and a trial of separators can go on

    @cached_property
    def cells(self) -> list[list[str]]:
        """Each column as text."""
        flat: list[str] = []
        width, header = self.width, list(self.header)
        for number, cells in self.rows():
            if cells == ['"'] or cells == header:
                problem = "the header is repeated" if cells == header else "a quote is not closed"
                raise ValueError(f"{self.source}, line {number}: {problem}")
            if len(cells) != width:
                if not self._fits(cells):
                    raise ValueError(
                        f"{self.source}, line {number}: expected {width} values, "
                        f"found {len(cells)}: {' '.join(cells)!r:.60}"
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            flat += cells
        return [flat[column::width] for column in range(width)]

    def _fits(self, cells: list[str]) -> bool:
        if len(cells) < self.width:
            return not self.gaps and (self.ragged or bool(self.header))
        remark = self.ragged and any(map(is_word, cells[self.width - 1 : self.width + 1]))
        return remark or not any(cells[self.width :])

    def whole_numbers(self) -> np.ndarray | None:
        """The quickest reading, for a file of nothing but plain digits and single separators."""
        separator = (self.separator or " ").encode()
        line, marks = separator * (self.width - 1) + b"\n", self.data.translate(None, b"0123456789")
        if marks != line * (len(marks) // len(line)) or len(marks) == len(self.data):
            return None
        spaced = self.data if separator.isspace() else self.data.replace(separator, b" ")
        numbers = np.fromstring(spaced, np.int64, sep=" ")
        # Counting the digits reveals a leading zero or an overflow.
        longest = len(str(numbers.max()))
        digits = len(numbers) + sum(np.count_nonzero(numbers >= 10**k) for k in range(1, longest))
        exact = len(numbers) == len(marks) == len(self.data) - digits and longest < 19
        return numbers.reshape(-1, self.width).T if exact else None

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


def _words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
