"""Classic small nonlinear systems F(x) = 0, from their standard starts.

Most are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
System = tuple[Callable[[Vector], Vector], Vector]


def _padded(x: Vector) -> tuple[Vector, Vector]:
    """The left and right neighbours, with zeros past the ends."""
    return np.r_[0, x[:-1]], np.r_[x[1:], 0]


def _system(*start: float) -> Callable[[Callable[..., list[float]]], Callable[[], System]]:
    """Make a problem of a function that takes the unknowns one by one."""

    def decorate(equations: Callable[..., list[float]]) -> Callable[[], System]:
        def build() -> System:
            return lambda x: np.array(equations(*x)), np.array(start, dtype=float)

        build.__name__ = equations.__name__
        return build

    return decorate


@_system(-1.2, 1)
def rosenbrock(a: float, b: float) -> list[float]:
    return [10 * (b - a * a), 1 - a]


@_system(3, -1, 0, 1)
def powell_singular(a: float, b: float, c: float, d: float) -> list[float]:
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@_system(0, 1)
def powell_badly_scaled(a: float, b: float) -> list[float]:
    return [1e4 * a * b - 1, np.exp(-a) + np.exp(-b) - 1.0001]


@_system(-3, -1, -3, -1)
def wood(a: float, b: float, c: float, d: float) -> list[float]:
    return [
        -200 * a * (b - a * a) - (1 - a),
        200 * (b - a * a) + 20.2 * (b - 1) + 19.8 * (d - 1),
        -180 * c * (d - c * c) - (1 - c),
        180 * (d - c * c) + 20.2 * (d - 1) + 19.8 * (b - 1),
    ]


@_system(-1, 0, 0)
def helical_valley(a: float, b: float, c: float) -> list[float]:
    turns = np.arctan(b / a) / (2 * math.pi) + 0.5 * (a < 0)
    return [10 * (c - 10 * turns), 10 * (np.hypot(a, b) - 1), c]


@_system(0.5, -2)
def freudenstein_roth(a: float, b: float) -> list[float]:
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@_system(1, -1.5)
def circle_and_exponential(a: float, b: float) -> list[float]:
    return [a * a + b * b - 4, np.exp(a) + b - 1]


@_system(1, 1)
def himmelblau(a: float, b: float) -> list[float]:
    return [a * a + b - 11, a + b * b - 7]


@_system(0.1, 0.1, -0.1)
def burden_faires(a: float, b: float, c: float) -> list[float]:
    return [
        3 * a - np.cos(b * c) - 0.5,
        a * a - 81 * (b + 0.1) ** 2 + np.sin(c) + 1.06,
        np.exp(-a * b) + 20 * c + (10 * math.pi - 3) / 3,
    ]


@_system(1, 0)
def boggs(a: float, b: float) -> list[float]:
    return [a * a - b + 1, a - np.cos(math.pi * b / 2)]


@_system(2, 0.5)
def dennis_schnabel(a: float, b: float) -> list[float]:
    return [a * a + b * b - 2, np.exp(a - 1) + b**3 - 2]


@_system(0, 10, 20)
def box(a: float, b: float, c: float) -> list[float]:
    t = np.array([0.1, 0.2, 0.3])
    return list(np.exp(-t * a) - np.exp(-t * b) - c * (np.exp(-t) - np.exp(-10 * t)))


def chebyquad(n: int = 5) -> System:
    degrees = np.arange(1, n + 1)
    integrals = np.array([0 if k % 2 else 1 / (1 - k * k) for k in degrees])

    def equations(x: Vector) -> Vector:
        return np.polynomial.chebyshev.chebvander(2 * x - 1, n).mean(0)[1:] - integrals

    return equations, degrees / (n + 1)


def brown_almost_linear(n: int = 10) -> System:
    return lambda x: np.r_[(x + x.sum() - n - 1)[:-1], x.prod() - 1], np.full(n, 0.5)


def discrete_boundary_value(n: int = 10) -> System:
    t = np.arange(1, n + 1) / (n + 1)
    return lambda x: 2 * x - sum(_padded(x)) + t[0] ** 2 * (x + t + 1) ** 3 / 2, t * (t - 1)


def discrete_integral_equation(n: int = 10) -> System:
    t = np.arange(1, n + 1) / (n + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return lambda x: x + t[0] / 2 * green @ (x + t + 1) ** 3, t * (t - 1)


def trigonometric(n: int = 10) -> System:
    i = np.arange(1, n + 1)
    return lambda x: n - np.cos(x).sum() + i * (1 - np.cos(x)) - np.sin(x), np.full(n, 1 / n)


def variably_dimensioned(n: int = 10) -> System:
    i = np.arange(1, n + 1)

    def equations(x: Vector) -> Vector:
        total = i @ (x - 1)
        return x - 1 + i * total * (1 + 2 * total**2)

    return equations, 1 - i / n


def broyden_tridiagonal(n: int = 10) -> System:
    def equations(x: Vector) -> Vector:
        left, right = _padded(x)
        return (3 - 2 * x) * x - left - 2 * right + 1

    return equations, -np.ones(n)


def broyden_banded(n: int = 10) -> System:
    band = np.tri(n, k=1) - np.tri(n, k=-6) - np.eye(n)
    return lambda x: x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x)), -np.ones(n)


def extended_rosenbrock(n: int = 10) -> System:
    pair = rosenbrock()[0]
    return lambda x: pair(x.reshape(-1, 2).T).T.ravel(), np.tile([-1.2, 1], n // 2)


# fmt: off
SYSTEMS: list[Callable[[], System]] = [
    rosenbrock, powell_singular, burden_faires, powell_badly_scaled, wood, boggs,
    helical_valley, freudenstein_roth, discrete_integral_equation, circle_and_exponential,
    chebyquad, himmelblau, brown_almost_linear, discrete_boundary_value, box,
    trigonometric, variably_dimensioned, broyden_banded, broyden_tridiagonal, dennis_schnabel,
    extended_rosenbrock,
]
# fmt: on
