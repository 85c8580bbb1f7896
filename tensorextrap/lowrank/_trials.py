"""One trial: a fit to the training entries, with a ridge that follows the held-out error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method
from ._als import descend
from ._entries import Entries, squared_norm
from ._models import Blocks, Model
from ._sweeps import OVERHEAD, best_sweep

TRIAL_SWEEPS = 60
_RTOL = 3e-3
_SLACK = 0.1  # with a penalty below this share of the misfit, a weaker ridge would change nothing
_NEGLIGIBLE = 1e-4  # a component's energy, as a share of that of the error


class Fit(NamedTuple):
    blocks: Blocks
    spectra: list[Tensor]  # the norms of the components, for each rank
    error: float  # the mean squared error on the held-out entries
    noise: float  # the same, but little moved by a few entries
    ridge: float
    caution: float  # the ridge as a multiple of the one that the noise calls for


@dataclass
class Trials:
    """What the searches of all formats share. The values have a mean square of about 1."""

    train: Entries
    held_out: Entries
    method: str | Method
    generator: torch.Generator
    ridge: float | None = None  # the caller's, below which no trial goes
    evals: int = 0
    cost: float = 0.0  # as the sweeps estimate it

    @property
    def exact(self) -> float:
        """A mean squared error that is all rounding."""
        return torch.finfo(self.train.values.dtype).eps ** 1.5

    def anneal(self, model: Model, blocks: Blocks, noise: float, caution: float) -> Fit:
        """Fit again and again, with the ridge that the last fit's error calls for.

        On exactly low-rank data, the two drive each other to zero.
        """
        train = self.train
        while True:
            blocks = model.balance(blocks)
            # Under a Gaussian prior, the best ridge is the noise over the variance of a parameter.
            ranks = model.ranks(blocks)
            variance = model.penalty(blocks) / min(model.parameters(ranks), len(train))
            ridge = max(caution * min(noise, 1.0) / (variance or 1.0), self.ridge or 0.0)
            run = descend(model, train, blocks, ridge, self.method, _RTOL, TRIAL_SWEEPS)
            self.evals += run.evals
            self.cost += run.evals * (best_sweep(model, train, ranks).cost(ranks) + OVERHEAD)

            errors = self.errors(model, run.blocks)
            error = squared_norm(errors) / len(errors)
            # One slice that is left with too few entries must not hold up the ridge of the rest.
            typical = max(100 * float(errors.abs().quantile(0.8)) ** 2, run.misfit / len(train))
            before, noise = noise, min(error, typical)
            least = math.sqrt(max(_NEGLIGIBLE * min(noise, 1.0), self.exact) * train.size)
            blocks, spectra = model.truncate(run.blocks, ranks, least)
            binds = ridge * model.penalty(run.blocks) > _SLACK * run.misfit
            if not (binds and self.exact < noise < 0.5 * before):
                return Fit(blocks, spectra, error, noise, ridge, caution)

    def errors(self, model: Model, blocks: Blocks) -> Tensor:
        return model.at(blocks, self.held_out) - self.held_out.values
