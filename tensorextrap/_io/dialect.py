"""Where the table in delimited text is and how it is separated, judged from its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import islice

from .header import FirstRows, Rows, column_key, trimmed
from .numbers import is_number, is_word, read_number
from .source import Source, note
from .table import Table, split_words

SAMPLE = 60

_SEPARATORS = ("\t", ";", ",", "|", None)  # in order of preference
_TOTAL = re.compile(rb"\W*(?:grand )?(?:totals?|sum)\W+\d[^a-z]*", re.IGNORECASE)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def find_table(
    text: str, source: Source, titles: Collection[str] = (), gaps: bool = False
) -> Table:
    """Find the table in `text`. A row with two of `titles` is a header."""
    whole = Table.of(text, source)
    lines = [line[:10_000] for line in _first_lines(whole)]
    table = replace(whole, separator=max(_SEPARATORS, key=partial(_fitness, lines)))
    table, notes = _find_rows(_without_margin(table), titles, gaps)
    if source.decimal_comma and lone_decimal_comma(table):
        table, notes = _find_rows(replace(whole, separator=";"), titles, gaps)
    if table.separator == ";" and source.decimal_comma is None and b"," not in table.data:
        dotted = [cell for row in sample(table) for cell in row if "." in cell and is_number(cell)]
        if dotted and all(map(_THOUSANDS_OR_DECIMALS.fullmatch, dotted)):
            notes.append(f"{dotted[0]} is read as a decimal; --decimal-comma reads thousands")
    for message in notes:
        note(f"{source}, {message}")
    return replace(_without_footer(table), gaps=gaps)


def sample(table: Table) -> Rows:
    """The first rows, each made at least as long as the table is wide."""
    return [row + [""] * (table.width - len(row)) for _, row in islice(table.rows(), SAMPLE)]


def numeric_columns(rows: Rows, width: int, or_empty: bool = False) -> list[int]:
    """The columns with at least as many numbers as words."""
    columns = islice(zip(*rows, strict=False), width)
    counts = ((sum(map(is_number, cells)), sum(map(is_word, cells))) for cells in columns)
    return [c for c, (numbers, words) in enumerate(counts) if numbers >= max(words, not or_empty)]


def lone_decimal_comma(table: Table) -> str | None:
    """A line such as 1,5 that was split in two, if every line could be one number instead."""
    lines = [line.strip() for line in _first_lines(table)]
    if table.width == 1 or table.header[1:] or None in (read_number(t, ",") for t in lines):
        return None
    return next((line for line in lines if "," in line), None)


def _first_lines(table: Table) -> list[str]:
    return list(islice(filter(re.compile(r'[^\s,;|"]').search, table.lines()), SAMPLE))


def _fitness(lines: list[str], separator: str | None) -> tuple[bool, int]:
    """Whether a separator splits most rows, then how many it splits into numbers alone."""
    reader = partial(csv.reader, delimiter=separator or " ", skipinitialspace=True)
    rows = (next(reader([line])) if separator else split_words(line) for line in lines)
    split = [list(map(str.strip, cells[:SAMPLE])) for cells in rows if len(cells) > 1]
    # Between commas, 5 200 is far more often two cells than a grouped number.
    whole = [cells for cells in split if separator != "," or " " not in "".join(cells)]
    return 2 * len(split) >= len(lines), sum(not any(map(is_word, cells)) for cells in whole)


def _find_rows(table: Table, titles: Collection[str], gaps: bool) -> tuple[Table, list[str]]:
    """The table with its width and header, and notes on the rows that were set aside."""
    if not (rows := sample(table)):
        raise ValueError(f"{table.source} holds no data")
    lines = [line for line, _ in islice(table.rows(), SAMPLE)]
    voters = [cells for cells in rows if any(map(is_number, cells))]
    voters = voters if 2 * len(voters) >= len(rows) else rows
    width = Counter(map(len, voters)).most_common(1)[0][0]
    voters = [cells + [""] * (width - len(cells)) for cells in voters]
    while not gaps and width > 1 and not any(cells[width - 1] for cells in voters):
        width -= 1
    top = FirstRows(rows, lines, width, numeric_columns(voters, width), titles, not table.separator)
    head, first = top.find_start(table.source.header)
    notes = [
        f"line {lines[i]} is skipped as {'a title' if head is None or i < head else 'units'}"
        for i in range(first)
        if i != head
    ]
    table = table.after(lines[first] - 1 if first < len(lines) else lines[-1])
    if head is None:
        return replace(table, width=width), notes
    header = trimmed(rows[head])
    if top.lacks_corner(head) or (len(header) == width - 1 and table.data.startswith(b'"1"')):
        header = ["", *header]  # R numbers the rows in quotes
    elif header[0] and table.source.header is None and all(map(is_number, header[1:] or "a")):
        notes.append(f"line {lines[head]} is read as a header")
    return replace(table, width=max(width, len(header)), header=tuple(header)), notes


def _without_margin(table: Table) -> Table:
    """The table less the empty columns to its left on a sheet."""
    filled = ([index for index, cell in enumerate(row) if cell] for row in sample(table))
    margin = min((columns[0] for columns in filled if len(columns) > 1), default=0)
    if not margin or not table.separator:
        return table
    empty = rb'(?m)^(?: *(?:"")?%s){%d}' % (re.escape(table.separator).encode(), margin)
    return replace(table, data=re.sub(empty, b"", table.data))


def _without_footer(table: Table) -> Table:
    """The table less its empty last rows, and a last row of totals."""
    tail = table.data[-(1 << 20) :]
    end = len(table.data) - len(tail) + len(tail.rstrip(b' \t\n,;|"'))
    start = table.data.rfind(b"\n", 0, end) + 1
    is_label = {"total", "sum"} & {*map(column_key, table.header)} and not table.header[0]
    if start and _TOTAL.fullmatch(table.data, start, end) and not is_label:
        line = table.start + table.data.count(b"\n", 0, start)
        note(f"{table.source}, line {line} is skipped as a row of totals")
        return replace(table, data=table.data[:start])
    return replace(table, data=table.data[: table.data.find(b"\n", end) + 1])
