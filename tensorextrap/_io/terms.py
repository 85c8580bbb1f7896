"""Sequences in files: each column holds the terms of one."""

import re
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .dialect import find_table, lone_decimal_comma, numeric_columns, sample
from .formats import read_content
from .source import Source, note
from .table import Table

_PRINTED_LIST = re.compile(r"\s*\[([^][]*)\]\s*")


class Column(NamedTuple):
    name: str
    terms: np.ndarray
    number: int = 1


def read_columns(path: Path | str, **options: Any) -> list[Column]:
    """Every column of numbers in a table or an array. A file of one row holds one sequence."""
    source = Source(path, limit=64 << 20, **options)
    content = read_content(source)
    if not isinstance(content, str):
        return _from_array(content.values, source)
    if listed := _PRINTED_LIST.fullmatch(content):
        content = " ".join(listed[1].replace(",", " ").split())
    table = find_table(content, source)
    if source.decimal_comma is None and (line := lone_decimal_comma(table)):
        flags = "--decimal-comma or --no-decimal-comma"
        raise ValueError(f"{source}: {line!r} could be one number or two; pass {flags}")
    return _from_table(replace(table, ragged=True))


def pick_column(columns: list[Column], wanted: str) -> Column:
    """The column with this heading, or else with this number, counted from 1."""
    found = [column for column in columns if column.name == wanted]
    found += [column for column in columns if column.name.lower() == wanted.lower()]
    found += [column for column in columns if str(column.number) == wanted]
    if not found:
        raise ValueError(f"there is no column {wanted!r} among {[c.name for c in columns]}")
    return found[0]


def drop_row_numbers(columns: list[Column]) -> list[Column]:
    counters = [column.number for column in columns if counts_rows(column.terms)]
    if len(counters) == len(columns):
        return columns
    for name in (column.name for column in columns if column.number in counters):
        note(f"column {name} is skipped: it numbers the rows")
    return [column for column in columns if column.number not in counters]


def counts_rows(terms: np.ndarray) -> bool:
    return len(terms) > 1 and terms[0] == np.round(terms[0].real) and (np.diff(terms) == 1).all()


def _from_array(array: Any, source: Source) -> list[Column]:
    if not isinstance(array, np.ndarray) or array.ndim == 0 or array.size == 0:
        raise ValueError(f"{source} is sparse or of shape {array.shape}; expected terms on axis 0")
    array = array[0] if array.ndim == 2 and len(array) == 1 else array
    if array.dtype.char in "gG":
        array = array.astype(complex if array.dtype.kind == "c" else float)
    labels = (",".join(str(i + 1) for i in index) or "1" for index in np.ndindex(array.shape[1:]))
    return list(map(Column, labels, array.reshape(len(array), -1).T, count(1)))


def _from_table(table: Table) -> list[Column]:
    numeric = numeric_columns(sample(table), table.width)
    if not numeric:
        raise ValueError(f"{table.source} holds no numbers")
    headings = [*table.header, *[""] * table.width]
    names = [headings[index] or str(index + 1) for index in range(table.width)]
    for index in sorted(set(range(table.width)) - set(numeric)):
        note(f"{table.source}, column {names[index]} is skipped: it holds no numbers")
    if len(table.header) == 1:  # it could as well be a damaged first term
        note(f"{table.source}: {table.header[0]!r} is read as the header")
    columns = []
    for index, terms in zip(
        numeric, replace(table, uneven=True).numbers(dict.fromkeys(numeric, complex)), strict=True
    ):
        columns.append(Column(names[index], terms, index + 1))
    if all(len(column.terms) == 1 for column in columns):
        return [Column("1", np.concatenate([column.terms for column in columns]))]
    return columns
