"""Graphs with their nodes' labels, from an edge list or an adjacency matrix of any format."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import scipy.sparse

from .arrays import Array
from .dialect import SAMPLE, find_table, sample
from .edges import Edges, find_edge_table, names_its_columns, number_nodes, parse_edges
from .formats import read_content
from .matrices import has_numbered_top, parse_matrix, value_columns
from .numbers import is_word, read_number
from .source import Source, note
from .table import Table


class Graph(NamedTuple):
    adjacency: scipy.sparse.coo_array
    labels: np.ndarray


def read_graph(
    path: Path | str,
    *,
    matrix: bool | None = None,
    weighted: bool = True,
    names: bool = False,
    undirected: bool = False,
    **options: Any,
) -> Graph:
    """`matrix` says whether a table is a matrix or an edge list. `options` go to `Source`."""
    source = Source(path, **options)
    if source.has_suffix(".tns"):
        raise ValueError(f"{source} is a tensor, not a graph; run mlpagerank on it without --motif")
    content = read_content(source)
    if isinstance(content, str):
        table = find_edge_table(content, source)
        matrix = _is_adjacency(table) if matrix is None else matrix
        edges = _table_entries(table) if matrix else parse_edges(table, weighted, names)
    else:
        edges = _array_edges(content, matrix, source)
    ends, weights, labels = edges
    weights = np.ones(ends.shape[1]) if weights is None or not weighted else weights
    for link in np.flatnonzero(~np.isfinite(weights) | (weights.real < 0) | (weights.imag != 0))[
        :1
    ]:
        start, end = labels[ends[:, link]]
        problem = f"the link from {start} to {end} weighs {weights[link]}"
        raise ValueError(f"{source}: {problem}; weights are finite and 0 or more")
    weights = weights.real.astype(np.float64, copy=False)
    if undirected:
        back = ends[0] != ends[1]
        ends, weights = np.hstack([ends, ends[::-1, back]]), np.append(weights, weights[back])
    return Graph(scipy.sparse.coo_array((weights, tuple(ends)), shape=(len(labels),) * 2), labels)


def _is_adjacency(table: Table) -> bool:
    """Whether a table is a matrix. If it could as well be an edge list, a note says which."""
    rows, columns = sample(table), value_columns(replace(table, gaps=bool(table.header)))
    size, side = len(columns), {cells[0] for cells in rows}
    if names_its_columns(table) or size < 2 or columns[0] > 1 or columns[-1] - columns[0] >= size:
        return False
    if columns[0] and side & {*table.header[1:]} and (size > 3 or any(map(is_word, side))):
        return True
    count = sum(1 for _ in islice(table.rows(), size + 2)) if size < SAMPLE else size
    square = count == size or (count == size + 1 and has_numbered_top(table))
    cells = [[row[column] for column in columns] for row in rows[-size:]]
    taken = square and not any(is_word(cell) for row in cells for cell in row)
    if not taken and table.header[:1] != ("",):
        return False
    if taken and size <= 4 and side != {*table.header[1:]}:
        numbers = np.array([[read_number(cell, ".") for cell in row] for row in cells], complex)
        numbers = np.nan_to_num(numbers)
        like_links = size > 2 and (not numbers.diagonal().any() or np.isin(numbers, (0, 1)).all())
        taken = bool(like_links or (numbers[:, :2] != numbers[:, :2].real.round()).any())
    reading, other = ("an adjacency matrix", "--edges") if taken else ("an edge list", "--matrix")
    note(f"{table.source} is read as {reading}; pass {other} for the other reading")
    return taken


def _table_entries(table: Table) -> Edges:
    """With labels on both sides, rows are matched to columns by label, and may be left out."""
    table = replace(table, ragged=True, gaps=bool(table.header) and 0 not in value_columns(table))
    values, _, top = parse_matrix(table)
    if np.isnan(values).any():
        note(f"{table.source}: an empty cell is read as no link")
    values = np.nan_to_num(values)
    others = sorted({*range(table.width)} - {*value_columns(table)})
    labelling = [c for c in others if c == 0 or {*table.cells[c]} & {*(top or ())}]
    side = table.cells[labelling[-1]] if labelling else None
    if top is None or side is None or (len(side) == len(top) and not {*side} & {*top}):
        return _array_edges(Array(values, 0, top or side), True, table.source)
    labels = np.array(list(dict.fromkeys(top + side)), dtype=object)
    rows, columns = values.nonzero()
    return Edges(np.stack([locate(side, labels)[rows], columns]), values[rows, columns], labels)


def _array_edges(content: Array, matrix: bool | None, source: Source) -> Edges:
    """The entries of a square array; or one edge a row; or sources above targets."""
    array, shape = content.values, content.values.shape
    square = len(shape) == 2 and shape[0] == shape[1] > 0
    listed = isinstance(array, np.ndarray) and array.size and array.ndim == 2
    if listed and not matrix and (shape[1] in (2, 3) or shape[0] == 2):
        columns = array.T if shape[1] in (2, 3) and shape != (2, 3) else array
        ids = columns[:2]
        whole = ids.dtype.kind != "c" and (abs(ids) < 2.0**63).all() and not (ids % 1).any()
        if whole and (matrix is False or not square):
            labels, ends = number_nodes(ids.astype(np.int64))
            return Edges(ends, columns[2] if len(columns) == 3 else None, labels)
        if whole:
            note(f"{source} is read as an adjacency matrix; pass --edges if it lists edges")
    if not square:
        raise ValueError(f"{source} of shape {shape} is neither square nor a list of node ids")
    entries = scipy.sparse.coo_array(array.astype(np.result_type(array.dtype, np.float32)))
    entries.eliminate_zeros()
    return Edges(np.stack(entries.coords), entries.data, content.labels)


def read_node_weights(source: Source, labels: np.ndarray) -> np.ndarray:
    """A weight for every node, from lines of a label and a weight. Nodes not listed get 0."""
    content = read_content(source)
    if not isinstance(content, str) or (table := find_table(content, source)).width != 2:
        raise ValueError(f"{source}: expected a node and its weight on each line")
    (weights,) = table.numbers({1: float})
    table.require(weights >= 0, weights, "a weight of 0 or more")
    positions = locate(table.cells[0], labels)
    table.require(positions >= 0, np.array(table.cells[0], dtype=object), "a node of the graph")
    return np.bincount(positions, weights, len(labels))


def locate(nodes: list[str], labels: np.ndarray) -> np.ndarray:
    """The position of each node among `labels`, or −1."""
    position = {normalize("NFC", str(label)): i for i, label in enumerate(labels.tolist())}
    return np.array([position.get(normalize("NFC", node), -1) for node in nodes], dtype=np.int64)
