"""Edge lists: a source, a target and perhaps a weight on each line."""

import re
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from .dialect import find_table, numeric_columns, sample
from .header import column_key
from .numbers import is_word
from .source import Source, note
from .table import Table

_SUFFIXES = ("", "id", "node", "nodeid", "name", "page", "url", "vertex")
_SOURCES = {word + end for word in ("source", "src", "from", "origin") for end in _SUFFIXES}
_TARGETS = {
    w + end for w in ("target", "tgt", "dst", "dest", "destination", "to") for end in _SUFFIXES
}
_WEIGHTS = {"weight", "weights", "edgeweight", "w", "value", "count"}
_TITLES = _SOURCES | _TARGETS | _WEIGHTS | {w + n for w in ("node", "id", "vertex") for n in "12"}
_NOT_WEIGHTS = {"", "id", "edgeid", "time", "timestamp", "ts", "date", "year", "type", "label"}

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_WHOLE_AS_FLOAT = re.compile(r"-?\d{1,15}\.0+|-?\d(?:\.\d+)?[eE]\+(?:0\d|1[0-4])", re.ASCII)
_LEADING_ZERO = re.compile(rb"0(?<![\w.+-]0)\d")
# networkx ends each line with a dictionary.
_ATTRIBUTES = re.compile(
    r"\{(?<=[ ,;|\t]\{)(?=['}])(?:.*?'weight': (?:np\.\w+\()?([^,})]*))?.*\}$", re.MULTILINE
)


class Edges(NamedTuple):
    ends: np.ndarray  # (2, edges): positions in `labels`
    weights: np.ndarray | None
    labels: np.ndarray


def find_edge_table(text: str, source: Source) -> Table:
    text = normalize("NFC", text)  # an accent has two spellings, and a name must have one
    if "}\n" in f"{text[:4096]}\n":
        text = _ATTRIBUTES.sub(lambda attributes: attributes[1] or "1", text)
    return find_table(text, source, _TITLES)


def names_its_columns(table: Table) -> bool:
    return sum(column_key(title) in _TITLES for title in table.header) >= 2


def parse_edges(table: Table, weighted: bool, names: bool) -> Edges:
    """The edges, with their labels in ascending order. With `names`, ids and words may mix."""
    source, target, weight = _choose_columns(table, weighted)
    kinds = {source: int, target: int} | ({} if weight is None else {weight: float})
    columns: Any = table.whole_numbers()
    if columns is not None:
        columns = columns if list(kinds) == list(range(table.width)) else columns[list(kinds)]
    elif not _LEADING_ZERO.search(table.data):
        columns = table.clean_numbers(kinds)
    if columns is not None:
        labels, ends = number_nodes(np.asarray(columns[:2]))
        weights = None if weight is None else columns[2]
    else:
        labels, ends = _number_cells(table, [table.cells[source], table.cells[target]], names)
        weights = None if weight is None else table.numbers({weight: float})[0]
    if weights is not None:
        valid = np.isfinite(weights) & (weights >= 0)
        table.require(valid, weights, "a finite weight of 0 or more (or pass --unweighted)")
    if table.source.header is None and not names_its_columns(table):
        lone = (
            labels.dtype == object
            and ends[:, 1:].size
            and not np.isin(ends[:, 0], ends[:, 1:]).any()
        )
        if table.header:
            note(f"{table.source}: {table.header} is read as a header; --no-header reads an edge")
        elif lone:
            note(f"{table.source}, line {table.start} is read as an edge; else pass --header")
    return Edges(ends, weights, labels)


def number_nodes(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids, ascending, and the position of each id among them."""
    if ids.min() < 0 or ids.max() > 4 * ids.size:
        labels, positions = np.unique(ids, return_inverse=True)
        return labels, positions.reshape(ids.shape)
    present = np.zeros(int(ids.max()) + 1, dtype=bool)  # much faster than sorting
    present[ids] = True
    return np.flatnonzero(present), ids if present.all() else (present.cumsum() - 1)[ids]


def _choose_columns(table: Table, weighted: bool) -> tuple[int, int, int | None]:
    if not (rows := sample(table)):
        raise ValueError(f"{table.source} holds a header but no edges")
    if table.width < 2 or (table.width > 4 and not table.header):
        problem = f"expected a source, a target and perhaps a weight, found {table.width} values"
        raise table.error(0, f"{problem}; name the columns in a header, or pass --matrix")
    keys = [*map(column_key, table.header), *[""] * table.width]
    numbered = table.width > 2 and table.header[:1] == ("",)
    free = list(range(numbered, table.width))
    named = [next((c for c in free if keys[c] in t), None) for t in (_SOURCES, _TARGETS, _WEIGHTS)]
    free = [column for column in free if column not in named]
    if len(free) < named[:2].count(None):
        raise ValueError(f"{table.source}: the header {table.header} lacks a source or a target")
    source, target = (free.pop(0) if column is None else column for column in named[:2])
    if not weighted or not free or named[2] is not None:
        return source, target, named[2] if weighted else None
    if not table.header:
        if is_word(cell := rows[0][free[0]]):
            raise table.error(0, f"{cell!r:.60} is not a weight; pass --unweighted")
        return source, target, free[0]
    free = [
        c for c in numeric_columns(rows, table.width) if c in free and keys[c] not in _NOT_WEIGHTS
    ]
    if len(free) == 1:
        note(f"column {table.header[free[0]]!r} is read as weights; --unweighted ignores it")
        return source, target, free[0]
    note(f"{table.source} has no column named 'weight', so every link counts the same")
    return source, target, None


def _number_cells(
    table: Table, columns: list[list[str]], names: bool
) -> tuple[np.ndarray, np.ndarray]:
    ids = {cell: _as_id(cell) for cell in {*columns[0], *columns[1]}}
    if "" in ids:
        row = min(column.index("") for column in columns if "" in column)
        raise table.error(row, "a source or a target is missing")
    if None not in ids.values():
        return number_nodes(np.array([list(map(ids.get, column)) for column in columns]))
    labels = sorted(ids)
    position = {label: index for index, label in enumerate(labels)}
    ends = np.array([list(map(position.get, column)) for column in columns])
    words = np.array([ids[label] is None and not label.isdecimal() for label in labels])
    for column, stray in zip(columns, words[ends], strict=True):
        if not names and 0 < stray.mean() <= 0.5:  # far more often damage than a name
            row = int(stray.argmax())
            problem = f"expected a whole number as on other lines, found {column[row]!r:.60}"
            raise table.error(row, f"{problem}; pass --names if it is a node's name")
    _check_names(table, labels)
    return np.array(labels, dtype=object), ends


def _as_id(cell: str) -> int | None:
    if _WHOLE_AS_FLOAT.fullmatch(cell) and float(cell).is_integer():
        return int(float(cell))
    return int(cell) if _WHOLE.fullmatch(cell) else None


def _check_names(table: Table, labels: list[str]) -> None:
    """Refuse a line like `#tag,alice`, and point out two names that differ only in form."""
    hashtag = r"\n[#%][^\s#%{0}]+{0}".format(re.escape(table.separator or " "))
    if row := re.search(hashtag.encode(), b"\n" + table.data):
        line = table.start + table.data.count(b"\n", 0, row.start())
        raise ValueError(
            f"{table.source}, line {line} could be a comment or an edge; "
            f"put a space after the {row[0][1]:c}, or put the name in double quotes"
        )
    seen: dict[str, str] = {}
    for label in labels:
        plain = normalize("NFKC", label).casefold().rstrip(".")
        if (other := seen.setdefault(plain, label)) != label:
            note(f"{table.source}: {other!r:.60} and {label!r:.60} are read as different nodes")
            return
