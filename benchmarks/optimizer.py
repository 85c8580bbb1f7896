"""`Extrapolated` on full-batch problems, beside the optimizers that it wraps and L-BFGS."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, softshrink
from torch.optim import LBFGS, SGD, Adam, Optimizer

from tensorextrap.optim import Extrapolated

from ._harness import print_table, timed

STEPS = 2000
Maker = Callable[..., Optimizer]
RIVALS = [
    partial(LBFGS, max_iter=1, tolerance_change=0),
    partial(LBFGS, max_iter=20, tolerance_change=0, line_search_fn="strong_wolfe"),
]


class Problem(NamedTuple):
    model: Callable[[], nn.Module]
    loss: Callable[[nn.Module], Tensor]
    optimizers: dict[str, tuple[Maker, list[float]]]  # the first, at its first rate, sets the goal
    penalty: float = 0.0  # on the 1-norm; it is not in the loss, but in a proximal step


class Proximal(SGD):
    def __init__(self, parameters: Any, lr: float, penalty: float) -> None:
        super().__init__(parameters, lr)
        self.threshold = lr * penalty

    def step(self, closure: Any = None) -> Any:
        loss = super().step(closure)
        for p in self.param_groups[0]["params"]:
            p.detach().copy_(softshrink(p.detach(), self.threshold))
        return loss


def problems(device: torch.device) -> dict[str, Problem]:
    images, labels = (torch.tensor(a, device=device) for a in load_digits(return_X_y=True))
    x, t = images.float() / 16, torch.linspace(-1, 1, 64, device=device)[:, None].requires_grad_()

    def classify(model: nn.Module, decay: float) -> Tensor:
        squares = sum(p.square().sum() for p in model.parameters() if p.ndim == 2)
        return cross_entropy(model(x), labels) + decay / 2 * squares

    def poisson(model: nn.Module) -> Tensor:
        """u″ = −π² sin πt with u(±1) = 0."""
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        residual = curvature / math.pi**2 + (math.pi * t).sin()
        return residual.square().mean() + u[[0, -1]].square().mean()

    def usual(lr: float, adam: float) -> dict[str, tuple[Maker, list[float]]]:
        return {
            "SGD": (SGD, [lr]),
            "momentum": (partial(SGD, momentum=0.9), [lr, 3 * lr, lr / 3]),
            "Adam": (Adam, [adam, 3 * adam, adam / 3]),
        }

    def network(activation: type[nn.Module], *widths: int) -> nn.Module:
        layers = [
            m
            for i in range(1, len(widths))
            for m in (nn.Linear(*widths[i - 1 : i + 1]), activation())
        ]
        return nn.Sequential(*layers[:-1])

    linear, small = partial(nn.Linear, 64, 10), partial(classify, decay=1e-4)
    return {
        "logistic regression": Problem(linear, partial(classify, decay=0), usual(1, 0.1)),
        "the same, L2 penalty": Problem(linear, small, usual(1, 0.1)),
        "tanh classifier": Problem(partial(network, nn.Tanh, 64, 32, 10), small, usual(0.5, 0.03)),
        "ReLU classifier": Problem(partial(network, nn.ReLU, 64, 32, 10), small, usual(0.3, 0.03)),
        "physics-informed network": Problem(
            partial(network, nn.Tanh, 1, 20, 20, 1), poisson, {"Adam": (Adam, [3e-3, 1e-2, 1e-3])}
        ),
        "lasso": Problem(
            partial(nn.Linear, 64, 1),
            lambda model: mse_loss(model(x)[:, 0], labels.float()) / 2,
            {"proximal SGD": (partial(Proximal, penalty=0.01), [0.15])},
            penalty=0.01,
        ),
    }


def train(
    problem: Problem, make: Maker, device: torch.device, goal: float, limit: float, closed: bool
) -> list[float]:
    """The objective at each call of the closure, until it reaches the goal."""
    torch.manual_seed(0)
    model = problem.model().to(device)
    optimizer, values = make(model.parameters()), []

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.loss(model)
        loss.backward()
        size = sum(p.abs().sum().item() for p in model.parameters()) if problem.penalty else 0
        values.append(loss.item() + problem.penalty * size)
        return loss.detach()

    while len(values) < limit:
        begun = len(values)
        optimizer.step(closure) if closed else (closure(), optimizer.step())
        for i in range(begun, len(values)):
            if values[i] <= goal:
                return values[: i + 1]
    return values


def rows(name: str, problem: Problem, device: torch.device) -> Iterator[list[object]]:
    make, rates = next(iter(problem.optimizers.values()))
    goal = min(train(problem, partial(make, lr=rates[0]), device, -math.inf, STEPS, True))

    def race(makers: list[Maker], closed: bool = True, every: bool = False) -> str:
        """The fewest calls with their time, and with `every` also the most."""
        results = [(math.inf, 0.0)] * (not every)
        for make in makers:
            limit = STEPS if every else min(STEPS, min(results)[0])
            seconds, values = timed(partial(train, problem, make, device, goal, limit, closed), 1)
            results.append((len(values) if values[-1] <= goal else math.inf, seconds))
        (fewest, seconds), most = min(results), max(results)[0]
        calls = f"{fewest} to {most}" if every and most > fewest else str(fewest)
        return f"{calls} ({seconds:.2f} s)".replace("inf", f"over {STEPS}")

    rival = "does not apply" if problem.penalty else race(RIVALS)
    for label, (make, rates) in problem.optimizers.items():
        bare = [partial(make, lr=lr) for lr in rates]
        wrapped = [lambda p, make=make: Extrapolated(make(p)) for make in bare]
        ours = (race(wrapped, closed, every=True) for closed in (True, False))
        yield [name, label, race(bare), *ours, rival]


def main(device: torch.device) -> None:
    print(f"Gradient evaluations to the loss of {STEPS} steps of the first optimizer\n")
    header = ["Problem", "Optimizer", "Alone", "Extrapolated", "Without a closure", "L-BFGS"]
    print_table(header, (row for item in problems(device).items() for row in rows(*item, device)))
