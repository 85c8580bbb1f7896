"""Columns of delimited text. NumPy parses a clean file; any other is read a line at a time."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

_CHUNK = 1 << 17
_COMMENT = re.compile(r"(?:^|\s)(?:[#%]+(?:\s|$)|//\s).*")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_COMMA_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_IMAGINARY = re.compile(r"[\d.][ij]\)?$")
_SHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")
_SPELLINGS = str.maketrans("−dD,", "-ee.")  # typeset minus, Fortran exponent, decimal comma


@dataclass(frozen=True)
class Table:
    """The rows of `text` from line number `start` on, each of `width` cells."""

    name: str
    text: str
    start: int
    width: int
    separator: str | None = None  # None is any white space
    header: tuple[str, ...] = ()

    def columns(self, kinds: Sequence[type | None]) -> list[np.ndarray]:
        """Each column as int, float, complex or str. A column of kind None is not checked."""
        clean = self.clean_columns(kinds)
        if clean is not None:
            return clean
        return [self.convert(c, kind) for c, kind in zip(self.cells(), kinds, strict=True)]

    def clean_columns(self, kinds: Sequence[type | None]) -> list[np.ndarray] | None:
        """The same, several times faster, or None if a line needs a closer look."""
        types: dict[type | None, str] = {int: "i8", float: "f8", None: "U1"}
        if not set(kinds) <= set(types) or next(self.rows(), None) is None:
            return None
        record = np.dtype([("", types[kind]) for kind in kinds])
        lines = islice(split_lines(self.text), self.start - 1, None)
        try:
            rows = np.loadtxt(lines, record, comments=None, delimiter=self.separator, ndmin=1)
        except (ValueError, DeprecationWarning):
            return None
        return [rows[field] for field in record.names or ()]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of every row."""
        for number, line in content_lines(self.text, self.start):
            if cells := split_cells(line, self.separator):
                yield number, cells

    def cells(self) -> list[list[str]]:
        """Each column as text."""
        flat: list[str] = []
        for number, cells in self.rows():
            if self.header and tuple(cells) == self.header:
                raise ValueError(f"{self.name}, line {number}: the header appears a second time")
            if len(cells) > self.width or (len(cells) < self.width and not self.header):
                raise ValueError(
                    f"{self.name}, line {number}: expected {self.width} values, "
                    f"found {len(cells)}: {_shorten(' '.join(cells))}"
                )
            flat += cells + [""] * (self.width - len(cells))
        return [flat[column :: self.width] for column in range(self.width)]

    def convert(self, cells: list[str], kind: type | None) -> np.ndarray:
        if kind in (str, None):
            return np.array(cells, dtype=object)
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        if with_comma and all(_COMMA_OR_THOUSANDS.fullmatch(cells[row]) for row in with_comma):
            decimal_point = any("." in cell for cell in cells)
            if self.separator != ";" or decimal_point:
                raise self.error(
                    with_comma[0],
                    f"the comma in {cells[with_comma[0]]!r} could mark decimals or thousands; "
                    "write a decimal point and no thousands separator",
                )
        numbers = []
        for row, cell in enumerate(cells):
            number = parse_number(cell)
            if number is None or (isinstance(number, complex) and kind is not complex):
                raise self.error(row, f"expected a number, found {_shorten(cell) or 'nothing'}")
            if kind is int and not (abs(number) < 2**63 and number == int(number.real)):
                raise self.error(row, f"expected a 64-bit whole number, found {_shorten(cell)}")
            numbers.append(number)
        return np.array(numbers, dtype=kind)

    def require(self, valid: np.ndarray, values: np.ndarray, expected: str) -> None:
        """Name the first row that is not `valid`."""
        if not valid.all():
            row = int(valid.argmin())
            raise self.error(row, f"expected {expected}, found {values[row]}")

    def error(self, row: int, problem: str) -> ValueError:
        number, _ = next(islice(self.rows(), row, None))
        return ValueError(f"{self.name}, line {number}: {problem}")


def split_chunks(text: str, start: int = 0) -> Iterator[str]:
    """Runs of whole lines, short enough to be worked on in the cache."""
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def split_lines(text: str) -> Iterator[str]:
    return chain.from_iterable(chunk.split("\n") for chunk in split_chunks(text))


def content_lines(text: str, start: int = 1) -> Iterator[tuple[int, str]]:
    """Numbered lines, less comments: whole lines after # or %, and line ends after ` # `."""
    for number, line in islice(enumerate(split_lines(text), 1), start - 1, None):
        if "#" in line or "%" in line or "//" in line:
            if line.lstrip().startswith(("#", "%")) and not line.startswith(_SHEET_ERRORS):
                continue
            line = line if '"' in line else _COMMENT.sub("", line)
        if line and not line.isspace():
            yield number, line


def split_cells(line: str, separator: str | None) -> list[str]:
    """The cells of a line without quotes, padding or empty cells at the end."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # an overlong cell
            cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str) -> int | float | complex | None:
    if "_" in cell or (not cell.isascii() and "−" not in cell):
        return None
    if fraction := re.fullmatch(r"([-+]?\d{1,300})/([1-9]\d{0,299})", cell):
        return int(fraction[1]) / int(fraction[2])
    for kind in (int, float):
        try:
            return kind(cell.translate(_SPELLINGS))
        except ValueError:
            continue
    try:
        return complex(cell.replace("i", "j")) if _IMAGINARY.search(cell) else None
    except ValueError:
        return None


def _shorten(text: str) -> str:
    return text and repr(text if len(text) <= 60 else f"{text[:57]}...")
