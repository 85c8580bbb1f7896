"""Maps that carry information one link a step, so that no mixture of iterates can be faster."""

from collections.abc import Callable

import numpy as np

from ._systems import Vector


def chains(length: int) -> dict[str, Callable[[Vector], Vector]]:
    generator = np.random.default_rng(0)
    noise, costs = generator.normal(size=length), generator.uniform(0.5, 1.5, length)
    wave = np.sin(5 * np.arange(length) / length)

    def left(x: Vector, edge: float = 0) -> Vector:
        return np.r_[edge, x[:-1]]

    return {
        "delay line": lambda x: left(x, 1),
        "running sum of noise": lambda x: left(x) + noise,
        "running sum of a wave": lambda x: left(x) + wave,
        "discounted corridor": lambda x: 0.99 * left(x) + 1,
        "corridor with a goal": lambda x: 0.99 * np.maximum(left(x, 1), np.r_[x[1:], 0]),
        "upwind advection": lambda x: 0.2 * x + 0.8 * left(x, 1),
        "shortest paths": lambda x: np.minimum(left(x), np.r_[x[1:], np.inf]) + costs,
        "unrolled recurrence": lambda x: np.sin(left(x) + 0.05 * noise),
    }
