"""Training the digits classifier of applications/deep_equilibrium.py, beside torchdeq."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from applications.deep_equilibrium import BATCH, Cell, Classifier, accuracy, digits, train

from ._equilibria import SOLVES, Maker, Ours, Theirs, Trial, seconds_an_epoch, summary
from ._harness import peak_bytes, print_table

EPOCHS = 2
TOLERANCE = 1e-3


class Contractive(Cell):
    """A cell on which plain iteration is already fast."""

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return torch.tanh(0.2 * self.conv(z) + x)


def build(make: Maker, cell: type[Cell], device: torch.device) -> Classifier:
    torch.manual_seed(0)
    return Classifier(make, cell).to(device)


def batch_loss(model: Classifier, data: list[Tensor], size: int = BATCH) -> Tensor:
    return nn.functional.cross_entropy(model(data[0][:size]), data[2][:size])


def prepare_step(make: Maker, device: torch.device) -> Callable[[], None]:
    model, data = build(make, Cell, device), digits(device)
    batch_loss(model, data, size=2).backward()  # so that what torch sets up once is not counted
    return lambda: batch_loss(model, data).backward()


def trial_of(cell: type[Cell], device: torch.device) -> Trial:
    model, data = build(partial(Ours, tol=TOLERANCE), cell, device), digits(device)
    list(train(model, data[0], data[2], 2))
    return Trial(model, partial(batch_loss, model, data))


def training(trial: Trial, device: torch.device) -> Iterator[list[object]]:
    images, test_images, labels, test_labels = digits(device)
    solvers = trial.solvers(TOLERANCE)
    solvers["torchdeq anderson, defaults"] = partial(Theirs, tol=TOLERANCE, solver="anderson")
    models = {name: build(make, Cell, device) for name, make in solvers.items()}
    runs = {name: train(model, images, labels, EPOCHS) for name, model in models.items()}
    for name, seconds in seconds_an_epoch(runs, EPOCHS).items():
        row = [name, f"{seconds:.2f}", *summary(models[name].layer), trial.error(solvers[name])]
        megabytes = f"{peak_bytes(prepare_step, solvers[name], device) / 1e6:.0f}"
        yield [*row, f"{accuracy(models[name], test_images, test_labels):.1%}", megabytes]


def steps(name: str, trial: Trial, tol: float) -> Iterator[list[object]]:
    for solver, make in trial.solvers(tol).items():
        milliseconds = f"{1e3 * trial.seconds(make, 3):.0f}"
        yield [name, f"{tol:.0e}", solver, milliseconds, *summary(trial.model.layer)]


def main(device: torch.device) -> None:
    usual, easy = trial_of(Cell, device), trial_of(Contractive, device)
    header = ["Solver", "Seconds an epoch", *SOLVES, "Gradient error", "Test accuracy", "Peak MB"]
    print_table(header, training(usual, device))
    cases = [("application", usual, 1e-5), ("contractive", easy, TOLERANCE)]
    header = ["Cell", "Tolerance", "Solver", "ms a step", *SOLVES]
    print_table(header, (row for case in cases for row in steps(*case)))
