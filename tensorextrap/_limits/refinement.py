"""A refinement study: values with their steps, in any order, perhaps repeated or noisy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._methods import Transformation
from .._methods.arithmetic import widened
from .._methods.epsilon import Rho
from .._methods.richardson import Richardson
from .._state import Layout
from . import named
from .limit import Limit, in_chunks
from .regression import fitted
from .rounding import with_rounding
from .steps import FEWEST_TERMS, at_steps
from .usable import before_cancellation

_FEWEST_FOR_SCATTER = (
    8  # with fewer, Richardson's method stays the interpolation that was asked for
)


class Study:
    """Terms (count, batch, n), from the largest step to the one nearest zero."""

    def __init__(
        self, steps: Sequence[float], s: Tensor, noise: Tensor | None, layout: Layout
    ) -> None:
        if len(steps) != len(s):
            raise ValueError(f"expected a step for each of {len(s)} terms, not {len(steps)}")
        order = sorted(range(len(s)), key=lambda i: -abs(steps[i]))
        self.layout, self.all_steps, self.all_terms = layout, [steps[i] for i in order], s[order]
        self.all_noise = None if noise is None else noise[order]
        # Only a fit can use a step twice. The other methods see the mean of its values.
        self.steps, self.terms, self.noise = self.all_steps, self.all_terms, self.all_noise
        if len(set(steps)) < len(steps):
            self.steps = list(dict.fromkeys(self.all_steps))
            same = np.equal.outer(self.steps, self.all_steps)
            mean = torch.tensor(same / same.sum(1, keepdims=True))
            self.terms = torch.tensordot(mean.to(s), self.all_terms, 1)
            if self.all_noise is not None:
                self.noise = (mean.to(self.all_noise) ** 2 @ self.all_noise**2).sqrt()

    def best(self) -> Limit:
        """The estimate of "auto", whose choice is the observed order."""
        if len(self.steps) < FEWEST_TERMS:
            raise ValueError(
                f"too few terms: an order takes {FEWEST_TERMS} different steps to observe, not "
                f"{len(self.steps)}; if you know it, pass method=Richardson(exponents=p)"
            )
        s, eps = widened(self.terms.flatten(1)), self.layout.eps
        estimate = partial(at_steps, s.real.new_tensor(self.steps))

        def interpolate(entries: slice) -> Limit:
            terms = with_rounding(s, self.noise, eps, entries)
            return before_cancellation(estimate, terms, FEWEST_TERMS, eps)

        values = widened(self.all_terms.flatten(1))
        return fitted(in_chunks(interpolate, s, 2**14), self.all_steps, values, self.all_noise, eps)

    def configured(self, method: Transformation) -> Transformation:
        """The method, told the steps if it has a use for them."""
        if isinstance(method, Richardson):
            return replace(method, nodes=self.steps)
        if isinstance(method, Rho):
            return replace(method, nodes=[1 / h for h in self.steps])
        return method

    def apply(self, method: Transformation) -> Limit:
        limit = named.apply(self.configured(method), self.terms, self.noise, self.layout)
        scatters = len(self.all_steps) >= _FEWEST_FOR_SCATTER
        if not (isinstance(method, Richardson) and (scatters or self.noise is not None)):
            return limit
        s, powers = widened(self.all_terms.flatten(1)), method._powers(max(method.order or 0, 5))
        return fitted(
            limit, self.all_steps, s, self.all_noise, self.layout.eps, [powers], method.order
        )
