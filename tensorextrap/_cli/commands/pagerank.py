"""`tensorextrap pagerank`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..options import Reading
from ..ranking import GraphReading, RankingJob


def pagerank(
    graph: Annotated[
        Path, typer.Argument(help="An edge list, an adjacency matrix, GraphML, GML or Pajek.")
    ],
    job: RankingJob,
    links: GraphReading,
    reading: Reading,
) -> None:
    """Rank the nodes of a graph by PageRank."""
    from ... import graphs

    job.check(graph)
    adjacency, labels = links.read(graph, reading)
    kind = "links" if (adjacency.data == 1).all() else "weighted links"
    job.run(partial(graphs.pagerank, adjacency), labels, f"{adjacency.nnz:,} {kind}", reading)
