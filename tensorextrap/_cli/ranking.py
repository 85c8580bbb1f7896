"""What the `pagerank` and `mlpagerank` commands share."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from .options import DeviceOption, MethodOption, Reading, open_device
from .plot import PlotOption, check_plot_path, plot_convergence
from .table import print_table

if TYPE_CHECKING:
    from .._io.graphs import Graph
    from ..graphs import Ranking


@dataclass(frozen=True)
class GraphReading:
    """What the user can say about a file that holds a graph."""

    undirected: Annotated[bool, typer.Option("--undirected", help="Each link goes both ways.")] = (
        False
    )
    unweighted: Annotated[bool, typer.Option("--unweighted", help="Ignore the weights.")] = False
    names: Annotated[bool, typer.Option("--names", help="Allow names among whole-number ids.")] = (
        False
    )
    matrix: Annotated[
        bool | None,
        typer.Option("--matrix/--edges", help="Whether a table is a matrix or an edge list."),
    ] = None

    def read(self, path: Path, reading: Reading) -> "Graph":
        from .._io.graphs import read_graph

        return read_graph(
            path,
            matrix=self.matrix,
            weighted=not self.unweighted,
            names=self.names,
            undirected=self.undirected,
            **asdict(reading),
        )


@dataclass(frozen=True)
class RankingJob:
    """What to solve for, how, and where the scores go."""

    alpha: Annotated[float, typer.Option(help="The probability of following a link.")] = 0.85
    tol: Annotated[float, typer.Option(help="The bound on the 1-norm residual.")] = 1e-8
    top: Annotated[int, typer.Option(min=0, help="How many nodes to print.")] = 10
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write every score to .csv, .tsv, .npy or .mat."),
    ] = None
    plot: PlotOption = None
    personalize: Annotated[
        list[str] | None, typer.Option(metavar="NODE", help="Jump to this node; may be repeated.")
    ] = None
    personalize_from: Annotated[
        Path | None,
        typer.Option(help="Jump by the weights in this file: a node and a weight a line."),
    ] = None
    method: MethodOption = "auto"
    max_evals: Annotated[int, typer.Option(min=1, help="The most passes over the data.")] = 10_000
    device: DeviceOption = "cpu"

    def check(self, path: Path) -> None:
        """Refuse what cannot work before `path` is read."""
        from .._io.results import check_result_path

        open_device(self.device)
        if self.personalize and self.personalize_from:
            raise ValueError("pass --personalize or --personalize-from, not both")
        if self.output is not None:
            check_result_path(self.output, [path, self.personalize_from])
        if self.plot is not None:
            check_plot_path(self.plot, [path, self.personalize_from])

    def run(
        self, rank: Callable[..., "Ranking"], labels: np.ndarray, summary: str, reading: Reading
    ) -> None:
        """Solve, print the best nodes and write the files. Exit with 1 without convergence."""
        from .._io.results import write_result

        ranking = rank(
            alpha=self.alpha,
            tol=self.tol,
            personalization=self._personalization(labels, reading),
            method=self.method,
            max_evals=self.max_evals,
            on_failure="ignore",
            device=open_device(self.device),
        )
        print(f"{len(labels):,} nodes, {summary}, alpha {self.alpha}")
        if ranking.converged:
            print(f"{ranking.message} ({ranking.stage}), residual {float(ranking.residual):.2g}")
        if self.top:
            best = enumerate(ranking.top(self.top), 1)
            print_table(
                ("rank", "node", "score"), ((i, labels[n], f"{x:.8g}") for i, (n, x) in best)
            )
        if self.output is not None:
            scores = ranking.x.numpy(force=True)
            rows = zip(["node", *labels.tolist()], ["score", *scores.tolist()], strict=True)
            write_result(self.output, scores, rows)
        if self.plot is not None:
            plot_convergence(self.plot, {ranking.stage: ranking.history}, ylabel="1-norm residual")
        if not ranking.converged:
            typer.echo(
                ranking.message.replace("max_evals or tol", "--max-evals or --tol"), err=True
            )
            raise typer.Exit(1)

    def _personalization(self, labels: np.ndarray, reading: Reading) -> np.ndarray | None:
        from .._io.graphs import locate, read_node_weights

        if self.personalize_from is not None:
            return read_node_weights(reading.further_source(self.personalize_from), labels)
        if not self.personalize:
            return None
        # In an ASCII locale, an accented argument arrives as its undecoded bytes.
        nodes = [
            n.encode(errors="surrogateescape").decode(errors="replace") for n in self.personalize
        ]
        positions = locate(nodes, labels)
        if positions.min() < 0:
            raise ValueError(
                f"--personalize names {nodes[positions.argmin()]!r}, which is not a node"
            )
        return np.bincount(positions, minlength=len(labels))
