"""Sparse tensors as FROSTT's .tns files list them: the indices and the value of an entry a line."""

import numpy as np
import scipy.sparse

from .arrays import Array, check_length
from .dialect import find_table
from .formats import read_content
from .source import Source, note
from .table import Table


def parse_indices(table: Table, order: int, with_values: bool) -> tuple[np.ndarray, np.ndarray]:
    """The indices as they are written, (order, entries), and the last column that was read."""
    if order < 2 or table.width < order + with_values or next(table.rows(), None) is None:
        wanted = "two indices or more and a value" if with_values else f"{order} indices"
        raise ValueError(f"{table.source}: expected lines of {wanted}")
    columns = table.numbers(dict(enumerate([int] * order + [float] * with_values)))
    indices = np.stack(columns[:order])
    table.require(indices.min(0) >= 0, indices.min(0), "an index of 0 or more")
    return indices, columns[-1]


def parse_tns(table: Table, cubical: bool = False) -> Array:
    """Indices count from 1 unless one is 0. All axes of a `cubical` tensor are of one length."""
    indices, values = parse_indices(table, table.width - 1, with_values=True)
    from_zero = indices.min(1) == 0
    first = 0 if from_zero.any() else 1
    if cubical and from_zero.any() and not from_zero.all():
        # SPLATT lets each axis have its own base; then those counted from 1 reach further.
        if indices[~from_zero].max() == indices[from_zero].max() + 1:
            indices[from_zero] += 1
            first = 1
        reading = "the others count from 1" if first else "all are read as counting from 0"
        note(f"only some axes of {table.source} have an index 0; {reading}")
    indices -= first
    sizes = [int(indices.max() if cubical else axis.max()) + 1 for axis in indices]
    try:
        check_length(max(sizes), len(values), "this index")
    except ValueError as error:
        raise table.error(int(indices.max(0).argmax()), str(error)) from None
    return Array(scipy.sparse.coo_array((values, tuple(indices)), shape=sizes), first)


def read_transitions(source: Source) -> Array:
    """A tensor of weights, of order 3 or more."""
    content = read_content(source)
    if isinstance(content, str) and (table := find_table(content, source)).width > 3:
        content = parse_tns(table, cubical=True)
        table.require(content.values.data >= 0, content.values.data, "a finite value of 0 or more")
    if isinstance(content, str) or content.values.ndim < 3 or not content.values.size:
        raise ValueError(
            f"{source} is not a tensor of order 3 or more (three indices and a value on each "
            "line); for a graph, pass --motif paths or --motif triangles"
        )
    if content.values.dtype.kind == "c":
        raise ValueError(f"{source} holds complex numbers; weights are finite and 0 or more")
    return content
