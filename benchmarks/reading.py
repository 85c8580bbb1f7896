"""The time to read large edge lists, beside pandas."""

import gzip
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import scipy.sparse
import torch

from tensorextrap._io.graphs import read_graph

from ._graphs import FILES, have_data
from ._harness import print_table, timed


def edge_lists(folder: Path) -> Iterator[tuple[str, Path, str]]:
    """The links of cnr-2000 in each usual form, with the separator."""
    yield "ids, gzip", FILES["cnr-2000"], "\t"
    text = gzip.decompress(FILES["cnr-2000"].read_bytes()).decode()
    links = [line.split() for line in text.splitlines() if not line.startswith("#")]
    forms = {
        "ids": ("{} {}\n", " ", links),
        "ids and weights": ("{},{},0.25\n", ",", links),
        "names, first million": ("page{},page{}\n", ",", links[:1_000_000]),
    }
    for name, (line, separator, rows) in forms.items():
        (folder / "links").write_text("".join(line.format(*row) for row in rows))
        yield name, folder / "links", separator


def with_pandas(path: Path, separator: str) -> scipy.sparse.coo_array:
    """The same result: the nodes numbered in ascending order, and a sparse matrix."""
    frame = pandas.read_csv(path, sep=separator, comment="#", header=None)
    ends, labels = pandas.factorize(pandas.concat([frame[0], frame[1]]), sort=True)
    weights = frame[2].to_numpy() if 2 in frame else np.ones(len(frame))
    return scipy.sparse.coo_array((weights, tuple(ends.reshape(2, -1))), (len(labels),) * 2)


def _rows(folder: Path) -> Iterator[list[str]]:
    for name, path, separator in edge_lists(folder):
        ours, graph = timed(partial(read_graph, path))
        theirs, matrix = timed(partial(with_pandas, path, separator))
        assert (graph.adjacency.tocsr() != matrix.tocsr()).nnz == 0
        yield [name, f"{matrix.nnz:,}", f"{ours:.2f}", f"{theirs:.2f}"]


def main(device: torch.device) -> None:
    if device.type == "cpu" and have_data():
        with tempfile.TemporaryDirectory() as folder:
            print_table(["Edge list", "Links", "tensorextrap, s", "pandas, s"], _rows(Path(folder)))
