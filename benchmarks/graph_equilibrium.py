"""Training the network of applications/graph_equilibrium.py on a real web, beside torchdeq."""

from collections.abc import Iterator
from functools import partial

import torch

from applications.graph_equilibrium import Ranker, Web, explained_variance, load_web, loss_of, train

from ._equilibria import SOLVES, Maker, Ours, Trial, seconds_an_epoch, summary
from ._harness import DATA, print_table

EPOCHS = 20
TOLERANCE = 1e-4


def build(make: Maker, device: torch.device) -> Ranker:
    torch.manual_seed(0)
    return Ranker(make).to(device)


def training(web: Web, device: torch.device) -> Iterator[list[object]]:
    tuned = build(partial(Ours, tol=TOLERANCE), device)
    list(train(tuned, web, 5))
    trial = Trial(tuned, partial(loss_of, tuned, web))
    solvers = trial.solvers(TOLERANCE)
    models = {name: build(make, device) for name, make in solvers.items()}
    runs = {name: train(model, web, EPOCHS) for name, model in models.items()}
    for name, seconds in seconds_an_epoch(runs, EPOCHS).items():
        row = [name, f"{1e3 * seconds:.0f}", *summary(models[name].layer)]
        yield [*row, trial.error(solvers[name]), f"{explained_variance(models[name], web):.3f}"]


def main(device: torch.device) -> None:
    path = DATA / "graphs" / "wb-cs-stanford_converted.mtx"
    if not path.exists():
        print(f"skipped: there is no {path}; set TENSOREXTRAP_DATA")
        return
    header = ["Solver", "ms an epoch", *SOLVES, "Gradient error", "R² on unseen pages"]
    print_table(header, training(load_web(path, device), device))
