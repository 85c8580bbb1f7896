"""What each rule of the step policy is worth: the default with that rule switched off."""

import statistics
from collections.abc import Iterator
from unittest import mock

import numpy as np
import torch

import tensorextrap as tx
from tensorextrap._kernels import window
from tensorextrap._kernels.rules import Constants

from . import _chains, _divergent, _suite
from ._harness import print_table
from ._peers import count_evaluations, ours
from .divergent import BUDGET, as_maps

NEVER = 1e300
WITHOUT = {
    "nothing": Constants(),
    "the undo on growth": Constants(growth=NEVER),
    "the undo on overshoot": Constants(overshoot=NEVER),
    "the plain step after a rise": Constants(rise=NEVER),
    "the plain step after a creep": Constants(creep=NEVER),
    "the plain step on quickening": Constants(contraction=0),
    "the escape": Constants(escape=0),
    "rests": Constants(trial=NEVER),
    "the swing test": Constants(swing=NEVER),
    "the explosion test": Constants(explosion=NEVER),
    "the fallback before damping": Constants(mild_gain=NEVER),
    "the undo while damped": Constants(damped_growth=1e100),
    "the ridge on stale columns": Constants(staleness=0),
}


def cost(problems: list[_suite.Problem]) -> str:
    """The geometric mean of the evaluations, a failure counting as twice the budget."""
    counts = [count_evaluations(ours, problem, BUDGET) for problem in problems]
    mean = statistics.geometric_mean(count or 2 * BUDGET for count in counts)
    return f"{mean:.1f}" + f" ({counts.count(None)} unsolved)" * (None in counts)


def many_starts() -> list[tuple[_suite.Map, torch.Tensor]]:
    """Batches of maps with a plateau, a saddle or a second fixed point in the way."""
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(200, 20, generator=generator, dtype=torch.float64)
    small = torch.logspace(-4, -0.01, 200, dtype=torch.float64)
    return [
        (
            torch.vmap(_suite.poisson_mixture_em()[0]),
            0.1 + uniform[:, :3] * torch.tensor([0.8, 9, 9]),
        ),
        (lambda x: 2.8 * x * (1 - x), small),
        (lambda x: x + 0.1 * x * (1 - x), small),
        (lambda x: x - x.atan() + 0.1, 100 * uniform[:, :1]),
        (lambda x: (x + 9 * uniform**2 / x) / 2, 100 + 0 * uniform),
    ]


def rows() -> Iterator[list[str]]:
    sets = [_suite.problems(), _divergent.problems(molecules=False), as_maps()]
    sets = [[p for p in problems if not p.set_aside and p.x0.numel() < 10_000] for problems in sets]
    options = {"batch_dims": 1, "on_failure": "ignore"}
    traps = many_starts()
    ends = [tx.fixed_point(*trap, "plain", max_evals=6000, **options) for trap in traps]
    chains = [(f, np.zeros(100)) for f in _chains.chains(100).values()]
    plain = [tx.fixed_point(*chain, "plain").evals for chain in chains]
    for name, constants in WITHOUT.items():
        with mock.patch.object(window, "CONSTANTS", constants), np.errstate(all="ignore"):
            elsewhere = 0
            for trap, end in zip(traps, ends, strict=True):
                x = tx.fixed_point(*trap, max_evals=150, **options).x
                # A mixture's two components may trade places.
                apart = (x.view(200, -1).amax(1) - end.x.view(200, -1).amax(1)).abs() > 1e-4
                apart |= x.view(200, -1).amin(1) < 0
                elsewhere += int((apart & end.converged).sum())
            counts = [
                tx.fixed_point(*c, tx.Auto(memory=0), on_failure="ignore").evals for c in chains
            ]
            worst = max(a / b for a, b in zip(counts, plain, strict=True))
            yield [name, *map(cost, sets), str(elsewhere), f"{worst:.2f}"]


def main(device: torch.device) -> None:
    header = ["without", "converging maps", "diverging maps", "classic systems"]
    print_table([*header, "of 1,000 starts, not at plain's end", "worst chain / plain"], rows())
