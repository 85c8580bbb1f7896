"""Sequences with known limits. Each is a function of n = 1, 2, 3, … given as an array.

The rule of "auto" was tuned on both development sets and on _families.py. HELD_OUT was written
after the rule was fixed; a change to the rule calls for a new one.
"""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np
from numpy import cos, e, euler_gamma, exp, log, pi, sin, sqrt
from scipy import special
from scipy.special import gammaln, zeta

Formula = Callable[[np.ndarray], np.ndarray]


class Known(NamedTuple):
    name: str
    formula: Formula
    limit: complex

    def terms(self, count: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.formula(np.arange(1.0, count + 1))


def sums(term: Formula) -> Formula:
    return lambda n: np.cumsum(term(n))


def by_ratio(ratio: Formula) -> Formula:
    """The partial sums of 1 + r(1) + r(1) r(2) + …"""
    return lambda n: np.cumsum(np.cumprod(np.r_[1, ratio(n[:-1])]))


def iterates(f: Callable[[float], float], x: float) -> Formula:
    def run(n: np.ndarray) -> np.ndarray:
        values = [x]
        for _ in n[1:]:
            values.append(f(values[-1]))
        return np.array(values)

    return run


def sign(n: np.ndarray) -> np.ndarray:
    return (-1) ** (n + 1)


def harmonic(n: np.ndarray) -> np.ndarray:
    return np.cumsum(1 / n)


def central(n: np.ndarray) -> np.ndarray:
    """The central binomial coefficient over 4ⁿ."""
    return np.cumprod(1 - 0.5 / n)


def trapezoid(f: Formula, panels: float) -> float:
    values = f(np.linspace(0, 1, int(panels) + 1))
    return (values.sum() - (values[0] + values[-1]) / 2) / panels


def x_log_x(x: np.ndarray) -> np.ndarray:
    return special.xlogy(x, x)


def binary_ones(n: np.ndarray) -> np.ndarray:
    return np.array([int(k).bit_count() for k in n])


DEVELOPMENT = [
    Known("Σ ±1/n", sums(lambda n: sign(n) / n), log(2)),
    Known("Σ ±1/(2n−1)", sums(lambda n: sign(n) / (2 * n - 1)), pi / 4),
    Known("Σ ±1/√n", sums(lambda n: sign(n) / sqrt(n)), float(mp.altzeta(0.5))),
    Known("Σ ±log n/n", sums(lambda n: -sign(n) * log(n) / n), log(2) * (euler_gamma - log(2) / 2)),
    Known("Σ 0.9ⁿ", sums(lambda n: 0.9**n), 9),
    Known("Σ (−0.95)ⁿ", sums(lambda n: (-0.95) ** n), -0.95 / 1.95),
    Known("Σ 0.8ⁿ/n", sums(lambda n: 0.8**n / n), log(5)),
    Known("Σ 0.99ⁿ/n", sums(lambda n: 0.99**n / n), log(100)),
    Known("Σ (n−4)/2ⁿ", sums(lambda n: (n - 4) / 2**n), -2),
    Known("exp(−6)", by_ratio(lambda n: -6 / n), exp(-6)),
    Known("Σ ±2ⁿ/n", sums(lambda n: sign(n) * 2**n / n), log(3)),
    Known("Σ ±n!", by_ratio(lambda n: -n), e * special.exp1(1)),
    Known("Σ 1/n²", sums(lambda n: n**-2), zeta(2)),
    Known("Σ 1/n³", sums(lambda n: n**-3), zeta(3)),
    Known("Σ 1/n^1.5", sums(lambda n: n**-1.5), zeta(1.5)),
    Known("Σ 1/(n²+1)", sums(lambda n: 1 / (n * n + 1)), (pi / np.tanh(pi) - 1) / 2),
    Known("(1+1/n)ⁿ", lambda n: (1 + 1 / n) ** n, e),
    Known("Hₙ − log n", lambda n: harmonic(n) - log(n), euler_gamma),
    Known("Σ log n/n²", sums(lambda n: log(n) / n**2), -float(mp.zeta(2, derivative=1))),
    Known("1 + 1/log(n+1)", lambda n: 1 + 1 / log(n + 1), 1),
    Known("n^(1/n)", lambda n: n ** (1 / n), 1),
    Known("x ← sin x", iterates(sin, 1), 0),
    Known("x ← cos x", iterates(cos, 1), 0.7390851332151607),
    Known("Σ sin n/n", sums(lambda n: sin(n) / n), (pi - 1) / 2),
    Known("Σ sin²n/n²", sums(lambda n: (sin(n) / n) ** 2), (pi - 1) / 2),
    Known("Σ iⁿ/n", sums(lambda n: 1j ** (n % 4) / n), -log(1 - 1j)),
    Known("Wallis", lambda n: np.cumprod(4 * n * n / (4 * n * n - 1)), pi / 2),
    Known("Σ Hₙ/n²", sums(lambda n: harmonic(n) / n**2), 2 * zeta(3)),
    Known("Σ 1/(n log²n)", sums(lambda n: 1 / ((n + 1) * log(n + 1) ** 2)), 2.109742801236892),
    Known("Σ 1/n², n not square", sums(lambda n: (sqrt(n) % 1 > 0) / n**2), zeta(2) - zeta(4)),
]

SECOND_DEVELOPMENT = [
    Known("Σ ±1/(3n−2)", sums(lambda n: sign(n) / (3 * n - 2)), (log(2) + pi / sqrt(3)) / 3),
    Known("Σ ±1/(n²+1)", sums(lambda n: sign(n) / (n * n + 1)), (1 - pi / np.sinh(pi)) / 2),
    Known("Σ ±Hₙ/n²", sums(lambda n: sign(n) * harmonic(n) / n**2), 5 / 8 * zeta(3)),
    Known("Σ ±log n", sums(lambda n: -sign(n) * log(n)), log(pi / 2) / 2),
    Known("Σ ±√n", sums(lambda n: sign(n) * sqrt(n)), float(mp.altzeta(-0.5))),
    Known("Σ (0.6+0.8i)ⁿ/n²", sums(lambda n: (0.6 + 0.8j) ** n / n**2), special.spence(0.4 - 0.8j)),
    Known("Σ Hₙ 0.7ⁿ", sums(lambda n: harmonic(n) * 0.7**n), -log(0.3) / 0.3),
    Known("Σ 1/nⁿ", sums(lambda n: n**-n), 1.2912859970626636),
    Known("Π (1−2⁻ⁿ)", lambda n: np.cumprod(1 - 0.5**n), 0.28878809508660242),
    Known("cos 10", by_ratio(lambda n: -100 / (2 * n * (2 * n - 1))), cos(10)),
    Known("atan 2 / 2", by_ratio(lambda n: -4 * (2 * n - 1) / (2 * n + 1)), np.arctan(2) / 2),
    Known("K₀ at 3", by_ratio(lambda n: -((n - 0.5) ** 2) / 6 / n), special.k0e(3) * sqrt(6 / pi)),
    Known("2ⁿ sin(π/2ⁿ)", lambda n: 2**n * sin(pi / 2**n), pi),
    Known("√n C(2n,n)/4ⁿ", lambda n: sqrt(n) * central(n), 1 / sqrt(pi)),
    Known("Π (1+1/n²)", lambda n: np.cumprod(1 + n**-2), np.sinh(pi) / pi),
    Known("Σ 1/(n²(n+1))", sums(lambda n: 1 / (n * n * (n + 1))), zeta(2) - 1),
    Known("Σ 1/n^1.1", sums(lambda n: n**-1.1), zeta(1.1)),
    Known("Σ C(2n,n)/(4ⁿ(2n+1))", sums(lambda n: central(n) / (2 * n + 1)), pi / 2 - 1),
    Known("(1+1/√n)^√n", lambda n: (1 + n**-0.5) ** sqrt(n), e),
    Known("∫x log x", lambda n: np.array([trapezoid(x_log_x, k) for k in n]), -1 / 4),
    Known("Σ Hₙ/n³", sums(lambda n: harmonic(n) / n**3), pi**4 / 72),
    Known(
        "Σ log n/n − ½log²n", lambda n: np.cumsum(log(n) / n) - log(n) ** 2 / 2, -0.0728158454836767
    ),
    Known("Σ 1/(Hₙ Hₙ₊₁ (n+1))", lambda n: 1 - 1 / (harmonic(n) + 1 / (n + 1)), 1),
    Known("log n!/(n log(n+1))", lambda n: gammaln(n + 1) / (n * log(n + 1)), 1),
    Known("x ← tanh x", iterates(np.tanh, 2), 0),
    Known("x ← exp(−x)", iterates(lambda x: exp(-x), 0), 0.5671432904097838),
    Known("Σ ±sin n/n³", sums(lambda n: sign(n) * sin(n) / n**3), (pi**2 - 1) / 12),
    Known("Σ J₀(n)", sums(special.j0), 0.5),
    Known("Σ (3±1)/n²", sums(lambda n: (3 + sign(n)) / n**2), 3.5 * zeta(2)),
    Known("Σ ones(n)/(n(n+1))", sums(lambda n: binary_ones(n) / (n * (n + 1))), log(4)),
]

CATALAN = float(mp.catalan)

HELD_OUT = [
    Known("Σ ±1/(2n−1)²", sums(lambda n: sign(n) / (2 * n - 1) ** 2), CATALAN),
    Known("Σ ±1/(n(n+1))", sums(lambda n: sign(n) / (n * (n + 1))), log(4) - 1),
    Known("Σ ±Hₙ/n", sums(lambda n: sign(n) * harmonic(n) / n), pi**2 / 12 - log(2) ** 2 / 2),
    Known("Σ ±n²/(n+1)", sums(lambda n: sign(n) * n * n / (n + 1)), 0.75 - log(2)),
    Known("Σ n²/3ⁿ", sums(lambda n: n * n / 3**n), 1.5),
    Known("Σ Hₙ/(n 2ⁿ)", sums(lambda n: harmonic(n) / n / 2**n), pi**2 / 12),
    Known("Σ C(2n,n) 0.9ⁿ/4ⁿ", sums(lambda n: central(n) * 0.9**n), sqrt(10) - 1),
    Known("Σ C(2n,n)/(4ⁿ n)", sums(lambda n: central(n) / n), log(4)),
    Known("Σ 1/(4n²−1)²", sums(lambda n: (4 * n * n - 1) ** -2), pi**2 / 16 - 0.5),
    Known("Σ atan(2/n²)", sums(lambda n: np.arctan(2 / n**2)), 3 * pi / 4),
    Known("Σ Hₙ/(n(n+1))", sums(lambda n: harmonic(n) / (n * (n + 1))), zeta(2)),
    Known("Σ 1/√n − 2√n", lambda n: np.cumsum(n**-0.5) - 2 * sqrt(n), float(mp.zeta(0.5))),
    Known("Stirling's ratio", lambda n: exp(gammaln(n + 1) + n - (n + 0.5) * log(n)), sqrt(2 * pi)),
    Known("n sin(π/n)", lambda n: (n + 2) * sin(pi / (n + 2)), pi),
    Known("Viète", lambda n: np.cumprod(cos(pi / 2 ** (n + 1))), 2 / pi),
    Known("J₀(5)", by_ratio(lambda n: -6.25 / n**2), special.j0(5)),
    Known("x ← 1 + 1/x", iterates(lambda x: 1 + 1 / x, 1), (1 + sqrt(5)) / 2),
    Known("x ← log(1+x)", iterates(np.log1p, 1), 0),
    Known("x ← √2ˣ", iterates(lambda x: sqrt(2) ** x, 1), 2),
    Known(
        "Σ 0.9ⁿ cos(n/2)/n", sums(lambda n: 0.9**n * cos(n / 2) / n), -log(abs(1 - 0.9 * exp(0.5j)))
    ),
]
