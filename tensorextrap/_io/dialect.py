"""The separator, titles, header and footer of delimited text, judged from its first rows."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import islice

from .numbers import is_number, is_word, read_number
from .source import Source, note
from .table import Table

SAMPLE = 60

_MOST_LEADING_ROWS = 12
_SEPARATORS = ("\t", ";", ",", "|", None)  # in order of preference
_NUMERAL = re.compile(r"[-+−(]?\.?\d")  # a damaged number must not pass for a heading
_TOTAL = re.compile(rb"\W*(?:grand )?(?:totals?|sum)(?![a-z])[^a-z]*", re.IGNORECASE)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")

Rows = list[list[str]]


def column_key(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def sample(table: Table) -> Rows:
    """The first rows, each made at least as long as the table is wide."""
    return [row + [""] * (table.width - len(row)) for _, row in islice(table.rows(), SAMPLE)]


def numeric_columns(rows: Rows, width: int, or_empty: bool = False) -> list[int]:
    """The columns with at least as many numbers as words."""
    columns = islice(zip(*rows, strict=False), width)
    counts = ((sum(map(is_number, cells)), sum(map(is_word, cells))) for cells in columns)
    return [c for c, (numbers, words) in enumerate(counts) if numbers >= max(words, not or_empty)]


def labels_match(top: Collection[str], rows: Rows) -> bool:
    """Whether the first cells of the rows are the labels along the top."""
    side = {cells[0] for cells in rows}
    return 2 <= min(len(top), SAMPLE // 2) <= len(side) == len(rows) and side <= set(top)


def lone_decimal_comma(table: Table) -> str | None:
    """A line such as 1,5 that was split in two, if every line could be one number instead."""
    lines = list(islice(filter(None, map(str.strip, table.lines())), SAMPLE))
    if table.width == 1 or table.header[1:] or None in (read_number(t, ",") for t in lines):
        return None
    return next((line for line in lines if "," in line), None)


def find_table(
    text: str, source: Source, titles: Collection[str] = (), gaps: bool = False
) -> Table:
    """Find the table in `text`. A row with two of `titles` is a header wherever it stands."""
    whole = Table(source, f"{text}\n".encode())
    table = max((replace(whole, separator=separator) for separator in _SEPARATORS), key=_fitness)
    found = _find_rows(table, titles, gaps, notes := list[str]())
    if source.decimal_comma and lone_decimal_comma(found):
        found = _find_rows(replace(whole, separator=";"), titles, gaps, notes := [])
    for message in notes:
        note(f"{source}, {message}")
    found = _without_footer(found)
    if found.separator == ";" and source.decimal_comma is None and b"," not in found.data:
        dotted = [cell for row in sample(found) for cell in row if "." in cell and is_number(cell)]
        if dotted and all(map(_THOUSANDS_OR_DECIMALS.fullmatch, dotted)):
            note(f"{source}: {dotted[0]} is read as a decimal; --decimal-comma reads thousands")
    return replace(found, gaps=gaps)


def _fitness(table: Table) -> tuple[bool, int]:
    """Whether a separator splits most rows, then how many it splits into numbers alone."""
    rows = [cells[:SAMPLE] for cells in sample(table)]
    split = [cells for cells in rows if len(cells) > 1]
    # Between commas, 5 200 is far more often two cells than a grouped number.
    unsplit = [cells for cells in split if table.separator != "," or " " not in "".join(cells)]
    return 2 * len(split) >= len(rows), sum(not any(map(is_word, cells)) for cells in unsplit)


def _find_rows(table: Table, titles: Collection[str], gaps: bool, notes: list[str]) -> Table:
    numbered = list(islice(table.rows(), SAMPLE))
    if not numbered:
        raise ValueError(f"{table.source} holds no data")
    starts = [
        next(i for i, c in enumerate(row) if c) for _, row in numbered if sum(map(bool, row)) > 1
    ]
    if table.separator and (margin := min(starts, default=0)):  # empty columns at a sheet's edge
        empty = rb'(?m)^(?: *(?:"")?%s){%d}' % (re.escape(table.separator).encode(), margin)
        table = replace(table, data=re.sub(empty, b"", table.data))
        numbered = list(islice(table.rows(), SAMPLE))
    lines, rows = [line for line, _ in numbered], [cells for _, cells in numbered]
    voters = [cells for cells in rows if any(map(is_number, cells))]
    voters = voters if 2 * len(voters) >= len(rows) else rows
    width = Counter(map(len, voters)).most_common(1)[0][0]
    voters = [cells + [""] * (width - len(cells)) for cells in voters]
    while not gaps and width > 1 and not any(cells[width - 1] for cells in voters):
        width -= 1
    shape = _Shape(rows, width, numeric_columns(voters, width), titles, table.separator is None)

    heads, first = shape.find_start(lines, table.source.header)
    # Of several rows of headings, the others name groups of columns or give units.
    head = max(heads, key=lambda i: (shape.is_titled(i), len(set(rows[i]) - {""})), default=None)
    for index in range(first):
        if index != head:
            role = "a title" if head is None or index < head else "a row of units"
            notes.append(f"line {lines[index]} is skipped as {role}")
    table = table.after(lines[first] - 1 if first < len(lines) else lines[-1])
    if head is None:
        return replace(table, width=width)
    header = _trimmed(rows[head])
    if shape.lacks_corner(head) or (len(header) == width - 1 and table.data.startswith(b'"1"')):
        header = ["", *header]  # R leaves out the cell above the names of the rows
    return replace(table, width=max(width, len(header)), header=tuple(header))


class _Shape:
    """What each of the first rows is, given which columns hold numbers."""

    def __init__(
        self, rows: Rows, width: int, numeric: list[int], titles: Collection[str], spaced: bool
    ) -> None:
        self.rows, self.width, self.numeric = rows, width, numeric
        self.titles, self.spaced = titles, spaced

    def find_start(self, lines: list[int], header: bool | None) -> tuple[list[int], int]:
        """The rows that could be the header, and the first row of data."""
        if header is False:
            return [], 0
        heads: list[int] = []
        for index in range(min(len(self.rows), _MOST_LEADING_ROWS)):
            adjacent = bool(heads) and lines[heads[-1]] == lines[index] - 1
            settled = any(map(self.is_titled, heads))
            if (adjacent and self.is_units(index)) or (not settled and self.is_header(index)):
                heads = [*heads, index] if adjacent else [index]
            elif settled or self.is_data(index):
                break
        first = next((i for i in range(len(self.rows)) if not self.is_title(i)), 0)
        heads = heads or [first] * bool(header)
        return heads, heads[-1] + 1 if heads else first

    def numbers(self, index: int) -> list[str]:
        return [self.rows[index][c] if c < len(self.rows[index]) else "" for c in self.numeric]

    def recurring(self, index: int) -> set[str]:
        return set(self.rows[index]) & {c for cells in self.rows[index + 1 :] for c in cells if c}

    def is_titled(self, index: int) -> bool:
        return sum(column_key(cell) in self.titles for cell in self.rows[index]) >= 2

    def is_data(self, index: int) -> bool:
        cells, numbers = _trimmed(self.rows[index]), self.numbers(index)
        if not numbers:
            return len(cells) == self.width and cells[0] in self.recurring(index)
        return all(map(is_number, numbers)) and (len(numbers) > 1 or len(cells) <= self.width)

    def is_title(self, index: int) -> bool:
        cells = self.rows[index]
        if not any(map(is_word, cells)) or self.is_data(index):
            return False
        has_numerals = any(map(_NUMERAL.match, self.numbers(index)))
        return len(cells if has_numerals else _trimmed(cells)) != self.width

    def is_header(self, index: int) -> bool:
        (corner, *top), numbers = _trimmed(self.rows[index]), self.numbers(index)
        if self.is_titled(index) or self.lacks_corner(index):
            return True
        if len(top) >= self.width and self.spaced:
            return False
        below = self.rows[index + 1 :]
        if self.numeric and not is_number(corner) and labels_match(top, below):
            return True
        if top and not corner and all(top) and below:  # above a column of row labels
            counted = top == list(map(str, range(len(top))))  # as pandas numbers its columns
            return (
                counted
                or all(map(is_word, top))
                or (self.numeric[:1] == [1] and is_word(below[-1][0]))
            )
        return (
            bool(numbers)
            and all(map(is_word, numbers))
            and (len(numbers) > 1 or not _NUMERAL.match(numbers[0]))
        )

    def lacks_corner(self, index: int) -> bool:
        top, below = _trimmed(self.rows[index]), self.rows[index + 1 :]
        if len(self.rows[index]) != self.width - 1 or not all(top):
            return False
        named_rows = self.numeric == list(range(1, self.width)) and all(map(is_word, top))
        return (named_rows and len(top) > 1) or labels_match(top, below)

    def is_units(self, index: int) -> bool:
        cells = [cell for cell in self.numbers(index) or self.rows[index] if cell]
        if not self.numeric:
            return all(cell[0] + cell[-1] in ("()", "[]") for cell in cells) and not self.recurring(
                index
            )
        numeral = any(_NUMERAL.match(word) for cell in cells for word in cell.split())
        return any(map(is_word, cells)) and not numeral and not self.recurring(index)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def _without_footer(table: Table) -> Table:
    """The table less its empty last rows, and a last row of totals."""
    tail = table.data[-(1 << 20) :]
    end = len(table.data) - len(tail) + len(tail.rstrip(b' \t\n,;|"'))
    start = table.data.rfind(b"\n", 0, end) + 1
    labels = [column_key(cell) for cell in table.header]
    if start and _TOTAL.fullmatch(table.data, start, end) and not {"total", "sum"} & {*labels}:
        line = table.start + table.data.count(b"\n", 0, start)
        note(f"{table.source}, line {line} is skipped as a row of totals")
        return replace(table, data=table.data[:start])
    return replace(table, data=table.data[: table.data.find(b"\n", end) + 1])
