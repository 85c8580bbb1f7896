"""Matrices and vectors, from stored arrays or from the numbers in a table."""

from dataclasses import replace

import numpy as np

from .arrays import Array
from .dialect import find_table, lone_decimal_comma, numeric_columns, sample
from .formats import read_content
from .header import labels_match
from .source import Source, note
from .table import Table


def read_matrix(source: Source) -> Array:
    """A finite matrix or vector, sparse if it is stored so, with the headings of its columns."""
    content = read_content(source)
    if isinstance(content, str):
        table = find_table(content, source)
        content = parse_matrix(table)
        if len(content.values) != 2 and (line := lone_decimal_comma(table)):
            note(f"{source}: {line!r} is read as two numbers; --decimal-comma reads one")
    values = content.values
    if values.ndim not in (1, 2) or 0 in values.shape:
        raise ValueError(f"{source} holds an array of shape {values.shape}; expected a matrix")
    if not np.isfinite(values if isinstance(values, np.ndarray) else values.data).all():
        raise ValueError(f"{source} holds NaN or infinite values")
    return content


def value_columns(table: Table) -> list[int]:
    """The columns of numbers, less a first one that labels the rows."""
    rows = sample(table)
    labelled = bool(table.header[1:]) and (
        not table.header[0] or labels_match(table.header[1:], rows)
    )
    return [c for c in numeric_columns(rows, table.width, table.gaps) if c or not labelled]


def parse_matrix(table: Table) -> Array:
    """The numbers of a table, less its labels and remarks."""
    columns = value_columns(table)
    if not columns:
        raise ValueError(f"{table.source} holds no column of numbers")
    for column in sorted(set(range(1, table.width)) - set(columns))[:1]:
        note(f"{table.source}, column {column + 1} is skipped: it holds no numbers")
    table = replace(table, ragged=True)
    matrix = np.stack(table.numbers(dict.fromkeys(columns, complex)), axis=1)
    if has_numbered_top(table) and len(matrix) == table.width + 1:
        note(f"{table.source}, line {table.start} is read as a header; --no-header keeps it")
        matrix = matrix[1:]
    names = [table.header[column] for column in columns if column < len(table.header)]
    return Array(matrix, first=0, names=names if len({"", *names}) > len(columns) else None)


def has_numbered_top(table: Table) -> bool:
    """Whether the first row could be the headings 0, 1, 2, ... that pandas gives to columns."""
    undecided = table.width > 1 and not table.header and table.source.header is None
    return undecided and next(table.rows())[1] == list(map(str, range(table.width)))
