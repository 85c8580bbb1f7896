"""Sequences in files: each column holds the terms of one."""

import re
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .arrays import holds_arrays, parse_array
from .layout import find_table, note
from .source import describe, read_bytes
from .table import Table, parse_number
from .text import decode

MAX_BYTES = 64 << 20

_PRINTED_LIST = re.compile(r"\s*\[([^][]*)\]\s*")
_WHOLE = re.compile(r"[-+−]?\d+(?:[eE][-+]?\d+)?")


class Column(NamedTuple):
    name: str
    terms: np.ndarray
    number: int = 1


def read_terms(path: Path | str, **options: Any) -> list[Column]:
    return drop_row_numbers(read_columns(path, **options))


def pick_column(columns: list[Column], wanted: str) -> Column:
    """The column with this heading, or else with this number, counted from 1."""
    for spell in (lambda c: c.name, lambda c: c.name.lower(), lambda c: str(c.number)):
        for column in columns:
            if spell(column) in (wanted, wanted.lower()):
                return column
    raise ValueError(f"there is no column {wanted!r} among {[column.name for column in columns]}")


def drop_row_numbers(columns: list[Column]) -> list[Column]:
    sequences = [column for column in columns if not _counts_rows(column.terms)]
    for column in columns:
        if sequences and _counts_rows(column.terms):
            note(f"column {column.name} is skipped: it numbers the rows")
    return sequences or columns


def read_columns(
    path: Path | str,
    *,
    key: str | None = None,
    encoding: str | None = None,
    decimal_comma: bool | None = None,
) -> list[Column]:
    """The sequences in delimited text, .npy or .npz. A file of one row holds one sequence."""
    name, data = describe(path), read_bytes(path, limit=MAX_BYTES)
    if holds_arrays(data):
        return _from_array(parse_array(data, name, key=key, limit=MAX_BYTES), name)
    text = decode(data, name, encoding)
    if listed := _PRINTED_LIST.fullmatch(text):
        text = " ".join(listed[1].replace(",", " ").split())
    text = "\n".join(line.rstrip(",; \t") for line in text.split("\n"))
    table = find_table(text, name)
    if len(table.header) == 1 and parse_number(table.header[0]) is not None:
        raise ValueError(f"{name}: expected a finite number, found {table.header[0]} at the start")
    if table.separator == "," and decimal_comma:
        table = replace(table, separator=";", width=1, header=())
    elif table.separator == "," and decimal_comma is None:
        _refuse_possible_decimal_commas(table)
    return _from_table(table)


def _from_array(array: np.ndarray, name: str) -> list[Column]:
    if array.ndim == 2 and len(array) == 1:
        array = array[0]
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} has the shape {array.shape}; expected terms along axis 0")
    if array.dtype.char in "gG":
        array = array.astype(complex if array.dtype.kind == "c" else float)
    labels = (",".join(str(i + 1) for i in index) or "1" for index in np.ndindex(array.shape[1:]))
    return list(map(Column, labels, array.reshape(len(array), -1).T, count(1)))


def _refuse_possible_decimal_commas(table: Table) -> None:
    rows = [cells for _, cells in table.rows()]
    if rows and not table.header and table.width == 2:
        whole = all(len(cells) <= 2 and all(map(_WHOLE.fullmatch, cells)) for cells in rows)
        if whole:
            row = next(i for i, cells in enumerate(rows) if len(cells) == 2)
            raise table.error(
                row,
                f"{','.join(rows[row])!r} could be one number or two; "
                "pass --decimal-comma or --no-decimal-comma",
            )


def _from_table(table: Table) -> list[Column]:
    titles, columns, words = table.header, [], []
    # With a header, of any kind, the table lets a row end early: a column may be the shorter.
    cells_by_column = replace(table, header=titles or ("",)).cells()
    for index, cells in enumerate(cells_by_column):
        title = (titles[index] if index < len(titles) else "") or str(index + 1)
        while cells and not cells[-1]:
            cells.pop()
        if any(parse_number(cell) is not None for cell in cells):
            terms = table.convert(cells, complex)
            terms = terms if terms.imag.any() else terms.real
            table.require(np.isfinite(terms), terms, "a finite number")
            columns.append(Column(title, terms, index + 1))
        elif cells:
            words.append(title)
    if not columns:
        raise ValueError(f"{table.name} holds no numbers")
    for title in words:
        note(f"{table.name}, column {title} is skipped: it holds no numbers")
    if len(titles) == 1:  # it could as well be a damaged first term
        note(f"{table.name}: {titles[0]!r} is read as the header")
    if all(len(column.terms) == 1 for column in columns):
        return [Column("1", np.concatenate([column.terms for column in columns]))]
    return columns


def _counts_rows(terms: np.ndarray) -> bool:
    return (
        len(terms) > 1 and terms[0] == np.round(terms[0].real) and bool((np.diff(terms) == 1).all())
    )
