"""Train an implicit graph network to rank all pages of a web, given the ranks of a tenth of them.

A page's rank depends on pages many links away. The network passes messages until they no longer
change, so it sees that far with a single layer's weights.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import scipy.io
import scipy.sparse
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import tensorextrap as tx

WIDTH = 8
DAMPING = 0.95  # of the PageRank that is to be learnt
CONTRACTION = 0.99
EQUILIBRIUM = partial(tx.nn.FixedPoint, rtol=1e-4, max_evals=500)


class Web(NamedTuple):
    links: Tensor  # (2, links): the source and the target of each
    log_rank: Tensor
    known: Tensor  # whether a page's rank is shown in training


def load_web(path: Path | None, device: torch.device | str) -> Web:
    """The links in a Matrix Market file, or else made-up ones, most of them between near pages."""
    generator = torch.Generator().manual_seed(0)
    if path is None:
        pages = 2000
        sources = torch.randint(pages, (3 * pages,), generator=generator)
        jumps = torch.empty(len(sources)).cauchy_(generator=generator).round().long()
        links = torch.stack([sources, (sources + jumps) % pages])
    else:
        matrix = scipy.sparse.coo_array(scipy.io.mmread(path, spmatrix=False))
        pages, links = max(matrix.shape), torch.stack([*map(torch.tensor, matrix.coords)]).long()
    rank = tx.graphs.pagerank(links, DAMPING, num_nodes=pages).x
    known = torch.rand(pages, generator=generator) < 0.1
    return Web(links.to(device), (pages * rank).log().float().to(device), known.to(device))


class Cell(nn.Module):
    """Each page splits its message among its links. The state is (1, pages, features)."""

    def forward(
        self, z: Tensor, links: Tensor, share: Tensor, weight: Tensor, bias: Tensor
    ) -> Tensor:
        messages = (share * z[0]).index_select(0, links[0])
        received = torch.zeros_like(z[0]).index_add_(0, links[1], messages)
        return torch.addmm(bias, received, weight).relu()[None]


class Ranker(nn.Module):
    """With `depth`, the cell is applied that many times, as in an ordinary graph network."""

    def __init__(
        self, equilibrium: Callable[[nn.Module], nn.Module] = EQUILIBRIUM, depth: int | None = None
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.rand(WIDTH, WIDTH))
        self.bias = nn.Parameter(torch.rand(WIDTH))
        self.cell, self.depth = Cell(), depth
        self.layer, self.head = equilibrium(self.cell), nn.Linear(WIDTH, 1)

    def forward(self, web: Web) -> Tensor:
        pages = len(web.known)
        share = 1 / web.links[0].bincount(minlength=pages).clamp(min=1)[:, None]
        # A weight of norm below one makes the cell a contraction, so that it has one fixed point.
        weight = CONTRACTION * self.weight / torch.linalg.matrix_norm(self.weight, 2)
        z, inputs = share.new_zeros(1, pages, WIDTH), (web.links, share, weight, self.bias)
        if self.depth is None:
            z = self.layer(z, *inputs)
        for _ in range(self.depth or 0):
            z = self.cell(z, *inputs)
        return self.head(z[0].log1p())[:, 0]


def loss_of(model: nn.Module, web: Web) -> Tensor:
    return (model(web) - web.log_rank)[web.known].square().mean()


def train(model: nn.Module, web: Web, epochs: int) -> Iterator[float]:
    """Yield the loss of each epoch, which is one step on the whole graph."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        optimizer.zero_grad()
        loss = loss_of(model, web)
        loss.backward()
        optimizer.step()
        schedule.step()
        yield loss.item()


@torch.no_grad()
def explained_variance(model: nn.Module, web: Web) -> float:
    """R² of the logarithm of the rank, on the pages that training did not see."""
    error = (model(web) - web.log_rank)[~web.known]
    return 1 - (error.square().mean() / web.log_rank[~web.known].var()).item()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graph", type=Path, help="a Matrix Market file; row i links to column j")
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output/graph_equilibrium.png"))
    options = parser.parse_args(arguments)
    if options.epochs < 1:
        parser.error("--epochs must be at least 1")
    web = load_web(options.graph, options.device)
    figure = Figure(figsize=(8, 4), layout="constrained")
    print("network       training loss  R² on unseen pages")
    networks = {"three layers": 3, "equilibrium": None}
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, depth) in zip(panels, networks.items(), strict=True):
        torch.manual_seed(0)
        model = Ranker(depth=depth).to(options.device)
        *_, loss = train(model, web, options.epochs)
        score = explained_variance(model, web)
        print(f"{name:<14}{loss:13.4f}{score:20.3f}")
        true, found = (ranks[~web.known].detach().cpu() for ranks in (web.log_rank, model(web)))
        axes.scatter(true, found, s=4, alpha=0.4, linewidths=0)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.5)
        axes.set(title=f"{name}: R² = {score:.2f}", xlabel="log rank", ylabel="predicted")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
