"""A PDE on the unit square for scipy's `newton_krylov`, written in NumPy with no library code."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator


class Problem(NamedTuple):
    """Each function takes its array module first. The data on every side are zero."""

    g: Callable[[Any, Any], Any]
    f: Callable[[Any, Any, Any], Any]
    sides: tuple[str, str] = ("dirichlet", "dirichlet")
    diffusion: Callable[[Any, Any, Any], Any] | None = None  # of x and y
    gain: Callable[[Any], Any] | None = None  # the factor of the diffusion that depends on u
    convection: tuple[float, float] | None = None


# For each kind of side: the first point in steps, the ghost points, and the transforms.
_FIRST = {"dirichlet": 1.0, "neumann": 0.5, "periodic": 0.0}
_GHOSTS = {"dirichlet": "constant", "neumann": "edge", "periodic": "wrap"}
_TRANSFORMS = {
    "dirichlet": (partial(scipy.fft.dst, type=1), partial(scipy.fft.idst, type=1)),
    "neumann": (scipy.fft.dct, scipy.fft.idct),
    "periodic": (scipy.fft.rfft, scipy.fft.irfft),  # on the last axis only
}


class Peer:
    """It is preconditioned by a fast Poisson solve, scaled by the mean of the diffusion."""

    def __init__(self, problem: Problem, n: int) -> None:
        self.problem, self.n, self.solves = problem, n, 0
        self.steps = [1 / (n + (side == "dirichlet")) for side in problem.sides]
        axes = list(zip(problem.sides, self.steps, strict=True))
        x, y = (h * (np.arange(n) + _FIRST[side]) for side, h in axes)
        self.f = problem.f(np, *np.meshgrid(x, y, indexing="ij"))
        self.diffusion, mean = None, 1.0
        if problem.diffusion is not None:
            fx, fy = (h * (np.arange(n + 1) + _FIRST[side] - 0.5) for side, h in axes)
            meshes = np.meshgrid(fx, y, indexing="ij"), np.meshgrid(x, fy, indexing="ij")
            self.diffusion = [problem.diffusion(np, *mesh) for mesh in meshes]
            mean = self.diffusion[0].mean()
        waves = {"dirichlet": np.arange(1, n + 1), "neumann": np.arange(n)}
        waves["periodic"] = 2 * np.arange(n // 2 + 1)
        rows, columns = ((2 * np.sin(np.pi * h * waves[side] / 2) / h) ** 2 for side, h in axes)
        self.eigenvalues = mean * (rows[:, None] + columns) + ("dirichlet" not in problem.sides)

    def poisson(self, source: np.ndarray) -> np.ndarray:
        self.solves += 1
        (forth, back), (forth_last, back_last) = (_TRANSFORMS[side] for side in self.problem.sides)
        with scipy.fft.set_workers(torch.get_num_threads()):
            spectrum = forth_last(forth(source.reshape(self.n, self.n), axis=0))
            spectrum /= self.eigenvalues
            return back(back_last(spectrum, n=self.n), axis=0).reshape(source.shape)

    def residual(self, u: np.ndarray) -> np.ndarray:
        problem = self.problem
        total = problem.g(np, u) - self.f
        for axis, (side, h) in enumerate(zip(problem.sides, self.steps, strict=True)):
            padded = np.pad(u, [(1 - axis,) * 2, (axis,) * 2], _GHOSTS[side])
            padded, into = padded.swapaxes(0, axis), total.swapaxes(0, axis)
            flux = padded[1:] - padded[:-1]
            if self.diffusion is not None:
                flux *= self.diffusion[axis].swapaxes(0, axis)
            if problem.gain is not None:
                flux *= problem.gain((padded[1:] + padded[:-1]) / 2)
            into -= (flux[1:] - flux[:-1]) * h**-2
            if problem.convection is not None:
                into += (padded[2:] - padded[:-2]) * (problem.convection[axis] / (2 * h))
        return total

    def preconditioned_residual(self, u: np.ndarray) -> np.ndarray:
        problem = self.problem
        if problem[3:] == (None,) * 3 and "dirichlet" in problem.sides:  # no stencil is needed
            return u - self.poisson(self.f - problem.g(np, u))
        return self.poisson(self.residual(u))

    def solve(self, inner: bool, **options: Any) -> np.ndarray:
        """With the Poisson solve as `inner_M`, or applied to the residual itself."""
        self.solves, start = 0, np.zeros_like(self.f)
        if inner:
            options["inner_M"] = LinearOperator((self.n**2,) * 2, self.poisson, dtype=float)
        F = self.residual if inner else self.preconditioned_residual
        return newton_krylov(F, start, **options)
