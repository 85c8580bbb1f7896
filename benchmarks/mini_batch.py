"""Two ways to extrapolate mini-batch training, beside schedules and weight averaging.

`ExtrapolatedAverage` is one of them. Stretching is not in the library, because it can do harm.
All learning rates and seeds of a model train together, as the rows of one matrix of weights.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from skimage.data import camera
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.functional import cosine_similarity, cross_entropy, mse_loss
from torch.optim import SGD, Adam, Optimizer, lr_scheduler, swa_utils

from tensorextrap.optim import ExtrapolatedAverage

from ._harness import print_table

STEPS, BATCH, SEEDS = 600, 32, 4
PERIOD = 30  # steps between two stretches
HELD_OUT, TRAINING, SEARCHED = slice(256), slice(256, None), slice(256, 768)
SCHEDULES = {
    "cosine schedule": lambda step: (1 + math.cos(math.pi * step / STEPS)) / 2,
    "decay in the last fifth": lambda step: min(1, 5 * (1 - step / STEPS)),
}


class Task(NamedTuple):
    model: Callable[[], nn.Module]
    loss: Callable[[Tensor, Tensor], Tensor]
    x: Tensor
    y: Tensor
    optimizer: Callable[..., Optimizer]
    rates: list[float]


def tasks(device: torch.device) -> dict[str, Task]:
    def dense(*widths: int) -> nn.Module:
        pairs = pairwise(widths)
        return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair), nn.ReLU())][:-1])

    def convolutional() -> nn.Module:
        layers = [nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Flatten(), nn.Linear(128, 10)]
        return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers)

    images, labels = (torch.tensor(a, device=device) for a in load_digits(return_X_y=True))
    digits = cross_entropy, images.float() / 16, labels
    axis = torch.linspace(-2, 2, 32, device=device)
    shades = torch.tensor(camera(), device=device).view(32, 16, 32, 16).float().mean((1, 3)) / 255
    photo = mse_loss, torch.cartesian_prod(axis, axis), shades.view(-1, 1)
    return {
        "dense classifier, SGD": Task(
            partial(dense, 64, 32, 10), *digits, SGD, [0.03, 0.1, 0.3, 0.6, 1.0, 1.4]
        ),
        "convolutional classifier, momentum": Task(
            convolutional, *digits, partial(SGD, momentum=0.9), [0.003, 0.01, 0.03, 0.1, 0.2, 0.4]
        ),
        "fit of a photograph, Adam": Task(
            partial(dense, 2, 32, 32, 1), *photo, Adam, [3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.06]
        ),
    }


class Ensemble:
    """One model for each learning rate and seed."""

    def __init__(self, task: Task) -> None:
        torch.manual_seed(0)
        models = [task.model().to(task.x.device) for _ in range(SEEDS)]
        start = torch.stack([nn.utils.parameters_to_vector(m.parameters()) for m in models])
        order = torch.randperm(len(task.x))
        self.task, self.model = task._replace(x=task.x[order], y=task.y[order]), models[0]
        self.weights = nn.ParameterList(start.detach().clone() for _ in task.rates)
        groups = [{"params": [w], "lr": lr} for w, lr in zip(self.weights, task.rates, strict=True)]
        self.optimizer = task.optimizer(groups)

    def losses(self, weights: Tensor, rows: Tensor | slice) -> Tensor:
        shapes = {name: p.shape for name, p in self.model.named_parameters()}

        def loss(vector: Tensor) -> Tensor:
            parts = zip(shapes, vector.split([s.numel() for s in shapes.values()]), strict=True)
            named = {name: part.view(shapes[name]) for name, part in parts}
            output = functional_call(self.model, named, self.task.x[rows])
            return self.task.loss(output, self.task.y[rows])

        return vmap(loss)(weights)

    def train(self) -> Iterator[int]:
        for step in range(1, STEPS + 1):
            self.optimizer.zero_grad()
            rows = torch.randint(TRAINING.start, len(self.task.x), (BATCH,))
            self.losses(torch.cat([*self.weights]), rows).sum().backward()
            self.optimizer.step()
            yield step

    def score(self, weights: Tensor) -> Tensor:
        """The training and the held-out loss at each rate, as geometric means over the seeds."""
        losses = torch.stack([self.losses(weights, rows) for rows in (TRAINING, HELD_OUT)])
        return losses.view(2, -1, SEEDS).log().mean(2).exp()


def matrix(weights: nn.Module) -> Tensor:
    return torch.cat([*weights.parameters()]).detach()


def scheduled(task: Task, factor: Callable[[int], float]) -> Tensor:
    run = Ensemble(task)
    schedule = lr_scheduler.LambdaLR(run.optimizer, factor)
    for _ in run.train():
        schedule.step()
    return run.score(matrix(run.weights))


def stretched(task: Task) -> Tensor:
    """Scale each period's displacement by a factor that grows while displacements agree."""
    run = Ensemble(task)
    anchor = matrix(run.weights)
    previous, factor = torch.zeros_like(anchor), torch.ones_like(anchor[:, 0])
    for step in run.train():
        if step % PERIOD == 0 and step < STEPS:
            displacement = matrix(run.weights) - anchor
            factor = (factor * cosine_similarity(displacement, previous).exp()).clamp(0.5, 4)
            anchor, previous = anchor + factor[:, None] * displacement, displacement
            for weights, new in zip(run.weights, anchor.split(SEEDS), strict=True):
                weights.detach().copy_(new)
    return run.score(matrix(run.weights))


def averaged(task: Task) -> dict[str, Tensor]:
    """The plain run, and every estimate that leaves it alone."""
    run = Ensemble(task)
    swa = swa_utils.AveragedModel(run.weights)
    ema = swa_utils.AveragedModel(run.weights, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.97))
    rows = [row for weights in run.weights for row in weights.detach()]
    averages = [ExtrapolatedAverage(nn.ParameterList([row])) for row in rows]  # they share memory
    for step in run.train():
        ema.update_parameters(run.weights)
        if step > 0.9 * STEPS:
            swa.update_parameters(run.weights)
        for average in averages:
            average.update()
    copies = [a.extrapolate(lambda m: run.losses(m[0][None], SEARCHED)) for a in averages]
    estimates = {
        "plain": matrix(run.weights),
        "SWA": matrix(swa),
        "EMA": matrix(ema),
        "ExtrapolatedAverage": torch.stack([copy[0].detach() for copy in copies]),
    }
    return {name: run.score(weights) for name, weights in estimates.items()}


def main(device: torch.device) -> None:
    print(f"Loss after {STEPS} steps, relative to the plain run at the same learning rate\n")
    for name, task in tasks(device).items():
        scores = averaged(task) | {"stretching": stretched(task)}
        scores |= {name: scheduled(task, factor) for name, factor in SCHEDULES.items()}
        plain = scores.pop("plain")
        rows = [["plain (the loss itself)", *(f"{v:.4f}" for v in plain[0]), "", ""]]
        for method, score in scores.items():
            training, held_out = score / plain
            lowest = score[0].nan_to_num(math.inf).min() / plain[0].nan_to_num(math.inf).min()
            rows.append([method, *(f"{v:.2f}" for v in [*training, lowest, held_out.max()])])
        print_table([name, *map(str, task.rates), "Best to best", "Held out, at worst"], rows)
