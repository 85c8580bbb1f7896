"""Which of the first rows of a table are titles, headings and units, and where the data starts."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from .numbers import is_number, is_word

_MOST_LEADING_ROWS = 12
_NUMERAL = re.compile(r"[-+−(]?\.?\d")  # a damaged number must not pass for a heading

Rows = list[list[str]]


def column_key(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def labels_match(top: Collection[str], rows: Rows) -> bool:
    """Whether the rows, which may be only the first 30 or more, start with the labels on top."""
    side = {cells[0] for cells in rows}
    return 2 <= min(len(top), 30) <= len(side) == len(rows) and side <= set(top)


@dataclass(frozen=True)
class FirstRows:
    """Each test takes the index of a row."""

    rows: Rows
    lines: list[int]
    width: int
    numeric: list[int]  # the columns that hold numbers
    titles: Collection[str]  # a row with two of these words is a header
    spaced: bool  # cells are separated by white space, so a sentence looks like a row

    def find_start(self, header: bool | None) -> tuple[int | None, int]:
        """The row of headings, if there is one, and the first row of data."""
        if header is False:
            return None, 0
        heads: list[int] = []
        for index in range(min(len(self.rows), _MOST_LEADING_ROWS)):
            settled = any(map(self._is_titled, heads))
            if heads and self.lines[heads[-1]] == self.lines[index] - 1:
                if not (self._is_units(index) or (not settled and self._is_header(index))):
                    break
                heads.append(index)
            elif not settled and (self._is_header(index) or self._labels_columns(index)):
                heads = [index]
            elif settled or self._is_data(index):
                break
        if not heads:
            first = next((i for i in range(len(self.rows)) if not self._is_title(i)), 0)
            return (first, first + 1) if header else (None, first)
        # Of several rows of headings, the others name groups of columns or give units.
        return max(heads, key=lambda i: (self._is_titled(i), len({*self.rows[i]} - {""}))), heads[
            -1
        ] + 1

    def lacks_corner(self, index: int) -> bool:
        """Whether this is a header with no cell above the labels of the rows, as R writes it."""
        top = self.rows[index]
        if len(top) != self.width - 1 or len(top) < 2 or not all(top):
            return False
        named_rows = self.numeric == list(range(1, self.width)) and all(map(is_word, top))
        return named_rows or labels_match(top, self.rows[index + 1 :])

    def _is_titled(self, index: int) -> bool:
        return len({*map(column_key, self.rows[index])}.intersection(self.titles)) >= 2

    def _is_header(self, index: int) -> bool:
        """Known titles, or words above all the numbers."""
        cells = self._above_numbers(index)
        if (
            self._is_titled(index)
            or not cells
            or (self.spaced and len(self.rows[index]) > self.width)
        ):
            return self._is_titled(index)
        words = all(cells) and any(map(is_word, cells)) and not any(map(is_number, cells))
        return words and (len(cells) > 1 or not _NUMERAL.match(cells[0]))

    def _labels_columns(self, index: int) -> bool:
        """Headings of any kind, numbers too, above rows that have labels."""
        (corner, *top), below = trimmed(self.rows[index]), self.rows[index + 1 :]
        if not (self.numeric and top and all(top) and below):
            return False
        if corner:
            return self.lacks_corner(index) or (not is_number(corner) and labels_match(top, below))
        counted = top == list(map(str, range(len(top))))  # as pandas numbers its columns
        named_rows = self.numeric[0] == 1 and is_word(below[-1][0])
        return counted or named_rows or not any(map(is_number, top)) or labels_match(top, below)

    def _is_units(self, index: int) -> bool:
        row = [cell for cell in self.rows[index] if cell]
        cells = [cell for cell in self._above_numbers(index) if cell]
        later = {cell for row in self.rows[index + 1 :] for cell in row} - {"-"}  # as nodes recur
        if later & {*row} or any(_NUMERAL.match(w) for cell in cells for w in cell.split()):
            return False
        return any(map(is_word, cells)) or all(c[0] + c[-1] in ("()", "[]", "--") for c in row)

    def _is_data(self, index: int) -> bool:
        row, cells = trimmed(self.rows[index]), self._above_numbers(index)
        if not cells:  # among names, only an empty line or known titles set a row apart
            lead = self.lines[index:_MOST_LEADING_ROWS] or [0]
            apart = lead[-1] - lead[0] >= len(lead) or (
                len(lead) > 1 and self._is_titled(index + 1)
            )
            return len(row) == self.width and not apart
        return all(map(is_number, cells)) and (len(cells) > 1 or len(row) <= self.width)

    def _is_title(self, index: int) -> bool:
        """Words that do not fill a row. Among numerals, empty cells may be gaps in the data."""
        row = self.rows[index]
        if not any(map(is_word, row)) or self._is_data(index):
            return False
        has_numerals = any(map(_NUMERAL.match, self._above_numbers(index)))
        return len(row if has_numerals else trimmed(row)) != self.width

    def _above_numbers(self, index: int) -> list[str]:
        row = self.rows[index]
        return [row[column] if column < len(row) else "" for column in self.numeric]
