"""`tensorextrap mlpagerank`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..options import Reading
from ..ranking import GraphReading, RankingJob


def mlpagerank(
    tensor: Annotated[
        Path, typer.Argument(help="A .tns, .npy, .npz or .mat; with --motif, a graph.")
    ],
    job: RankingJob,
    links: GraphReading,
    reading: Reading,
    motif: Annotated[
        str | None, typer.Option(help="Build the tensor from a graph's paths or triangles.")
    ] = None,
    iteration: Annotated[
        str, typer.Option(help="auto, fixed-point, shifted, inner-outer or continuation.")
    ] = "auto",
    shift: Annotated[float, typer.Option(help="For the shifted iteration.")] = 1.0,
) -> None:
    """Rank nodes by multilinear PageRank.

    Entry (i, j, k) of the tensor weighs the step to i from j and k.
    """
    from ... import graphs
    from ..._io.tensors import read_transitions

    job.check(tensor)
    options: dict[str, Any] = {"motif": motif, "iteration": iteration, "shift": shift}
    rank = partial(graphs.multilinear_pagerank, **options)
    if motif is not None:
        adjacency, labels = links.read(tensor, reading)
        job.run(
            partial(rank, adjacency), labels, f"the {motif} of {adjacency.nnz:,} links", reading
        )
        return
    if links != GraphReading():
        raise ValueError("the options for reading a graph need --motif")
    stored = read_transitions(reading.source(tensor))
    P, labels = stored.values, stored.labels
    if isinstance(P, np.ndarray):
        rank, count = partial(rank, P), np.count_nonzero(P)
    else:
        rank = partial(rank, np.stack(P.coords), weights=P.data, num_nodes=len(labels))
        count = np.count_nonzero(P.data)
    job.run(rank, labels, f"order {P.ndim}, {count:,} entries", reading)
