"""Families of sequences with known limits, each swept over its parameter.

A family maps n = 1, 2, 3, … (a column) and its parameters (a row) to terms and limits.
"""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt
from scipy import special
from scipy.special import zeta

Formula = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Family(NamedTuple):
    name: str
    formula: Formula
    limit: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float

    def sweep(self, count: int, members: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Terms (count, members) and limits. A positive range is swept on a logarithmic scale."""
        u = (np.arange(members) + np.random.default_rng(seed).random(members)) / members
        low, high = self.low, self.high
        x = low * (high / low) ** u if low > 0 else low + (high - low) * u
        with np.errstate(all="ignore"):
            return self.formula(np.arange(1.0, count + 1)[:, None], x), self.limit(x) + 0 * x


def sums(term: Formula) -> Formula:
    return lambda n, x: np.cumsum(term(n, x), 0)


def by_ratio(ratio: Formula) -> Formula:
    """The partial sums of 1 + r(1) + r(1) r(2) + …"""
    return lambda n, x: np.cumsum(np.cumprod(np.where(n == 1, 1, ratio(n - 1, x)), 0), 0)


def iterates(f: Formula, start: float) -> Formula:
    def run(n: np.ndarray, x: np.ndarray) -> np.ndarray:
        values = [np.full_like(x, start)]
        for _ in n[1:]:
            values.append(f(values[-1], x))
        return np.array(values)

    return run


def at_steps(ratio: float, quotient: Formula) -> Formula:
    """A difference quotient at the steps 1 / ratio, 1 / ratio², …"""
    return lambda n, x: quotient(ratio**-n, x)


def each(f: Callable[[float], mp.mpf]) -> Callable[[np.ndarray], np.ndarray]:
    return np.vectorize(lambda x: float(f(x)))


def forward(h: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (sin(x + h) - sin(x)) / h


def central(h: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (exp(x + h) - exp(x - h)) / (2 * h)


def second(h: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (log(x + h) - 2 * log(x) + log(x - h)) / h**2


def legendre(n: np.ndarray, x: np.ndarray) -> np.ndarray:
    return special.eval_legendre(n.astype(int) - 1, cos(x))


SMOOTH = [
    Family("Σ 1/nᵖ", sums(lambda n, p: n**-p), zeta, 1.1, 6),
    Family("Σ ±1/nᵖ", sums(lambda n, p: -((-1) ** n) * n**-p), each(mp.altzeta), -1.5, 3),
    Family("Σ xⁿ/n", sums(lambda n, x: x**n / n), lambda x: -log(1 - x), -2, 0.995),
    Family("Σ xⁿ/n²", sums(lambda n, x: x**n / n**2), lambda x: special.spence(1 - x), 0.5, 1),
    Family("Σ 1/(n+a)²", sums(lambda n, a: (n + a) ** -2), lambda a: zeta(2, 1 + a), 0.05, 20),
    Family(
        "Σ 1/(n²+a²)",
        sums(lambda n, a: 1 / (n * n + a * a)),
        lambda a: (pi * a / np.tanh(pi * a) - 1) / (2 * a * a),
        0.1,
        10,
    ),
    Family("exp x", by_ratio(lambda n, x: x / n), exp, -8, 4),
    Family("1.9ᵃ", by_ratio(lambda n, a: 0.9 * (a - n + 1) / n), lambda a: 1.9**a, -3, 3),
    Family(
        "Σ ±n!/xⁿ", by_ratio(lambda n, x: -n / x), lambda x: x * exp(x) * special.exp1(x), 1, 30
    ),
    Family("(1+x/n)ⁿ", lambda n, x: (1 + x / n) ** n, exp, -0.9, 4),
    Family("two rates", lambda n, r: 1 + r**n - 2 * (0.6 * r) ** n, lambda r: 1, -0.99, 0.99),
    Family("two powers", lambda n, p: 1 + n**-p + 2 * n ** (-1.7 * p), lambda p: 1, 0.4, 3),
    Family(
        "Σ log n/nᵖ",
        sums(lambda n, p: log(n) * n**-p),
        each(lambda p: -mp.zeta(p, derivative=1)),
        1.5,
        5,
    ),
    Family(
        "logistic map", iterates(lambda s, r: r * s * (1 - s), 0.3), lambda r: 1 - 1 / r, 1.05, 3
    ),
    Family("Heron's root", iterates(lambda s, a: (s + a / s) / 2, 1), sqrt, 1.5, 100),
]

OSCILLATING = [
    Family("sawtooth", sums(lambda n, x: sin(n * x) / n), lambda x: (pi - x) / 2, 0.01, 3.1),
    Family(
        "square wave",
        sums(lambda n, x: sin((2 * n - 1) * x) / (2 * n - 1)),
        lambda x: pi / 4,
        0.005,
        1.5,
    ),
    Family(
        "Σ cos nx/n", sums(lambda n, x: cos(n * x) / n), lambda x: -log(2 * sin(x / 2)), 0.01, 3
    ),
    Family(
        "Σ cos nx/n²",
        sums(lambda n, x: cos(n * x) / n**2),
        lambda x: pi**2 / 6 - pi * x / 2 + x * x / 4,
        0.01,
        3.1,
    ),
    Family(
        "Σ sin nx/n³",
        sums(lambda n, x: sin(n * x) / n**3),
        lambda x: x * (pi - x) * (2 * pi - x) / 12,
        0.01,
        3.1,
    ),
    Family("Σ Pₙ(cos x)", sums(legendre), lambda x: 0.5 / sin(x / 2), 0.02, 3.1),
    Family("damped wave", lambda n, x: 1 + cos(n * x + 1) / sqrt(n), lambda x: 1, 0.02, 3.1),
]

CANCELLING = [
    Family("forward difference, h/2", at_steps(2, forward), cos, 0.1, 3),
    Family("forward difference, h/10", at_steps(10, forward), cos, 0.1, 3),
    Family("central difference, h/3", at_steps(3, central), exp, -2, 2),
    Family("second difference, h/2", at_steps(2, second), lambda x: -1 / x**2, 1.1, 9),
    Family(
        "(1 − cos xh)/h², h/10",
        at_steps(10, lambda h, x: (1 - cos(x * h)) / h**2),
        lambda x: x * x / 2,
        0.5,
        9,
    ),
    Family(
        "(exp xh − 1 − xh)/h², h/4",
        at_steps(4, lambda h, x: (exp(x * h) - 1 - x * h) / h**2),
        lambda x: x * x / 2,
        0.5,
        4,
    ),
    Family("(1 + xh)^(1/h), h/2", at_steps(2, lambda h, x: (1 + x * h) ** (1 / h)), exp, 0.2, 2),
]
