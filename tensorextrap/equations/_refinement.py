"""Iterative refinement of A x = b, with each correction found by an accelerated splitting.

A small residual proves little when A is ill conditioned. A correction does: it solves for the
error, so its size estimates the error that it removes.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import Anderson, Block, Global, Method, Subspace, fixed_point
from .._toolkit import resolve
from ..operators._matrices import as_scipy
from ..operators._system import Product, System
from ._norms import norm, ratio

_REDUCTION = 1e-3  # the least that a correction must do to the residual for its size to count
_CORRECTIONS = 6  # more than this only stir the rounding errors


class Refinement:
    """The best solution so far. Every measure has an entry for each column of `b`."""

    def __init__(
        self,
        system: System,
        x0: Tensor,
        method: str | Method,
        *,
        tol: float,
        max_error: float,
        max_evals: int,
        history: bool,
        recycle: Subspace | None,
    ) -> None:
        self.system, self.tol, self.max_error, self.max_evals = system, tol, max_error, max_evals
        self.method, self.recycle = _for_linear_maps(method, system.b), recycle
        self.row_sizes = _row_sizes(system)
        self.b_norms = norm(system.b, 0), norm(system.b / self.row_sizes, 0)
        self.x = x0.where(self.b_norms[0] > 0, 0)
        self.defect, self.residual, self.strict_residual = self._measure(self.x)
        self.error = torch.full_like(self.residual, math.inf).where(self.residual != 0, 0)
        self.evals = 0
        self.history: list[Tensor] | None = [] if history else None

    @property
    def converged(self) -> Tensor:
        return (self.strict_residual <= self.tol) & (self.error <= self.max_error)

    def run(self, inverse: Product, limit: float) -> bool:
        """Correct until `evals` reaches `limit`. Say whether another splitting could do more."""
        for _ in range(_CORRECTIONS):
            pending, left = ~self.converged, self.max_evals - self.evals
            if not pending.any() or not left:
                break
            if self.evals >= limit:
                return True
            if pending.sum() > 1:  # a hopeless column must leave the others enough to finish
                left = (left + 1) // 2
            if not self._correct(inverse, pending, int(min(left, limit - self.evals))):
                return True
        return False

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """b − A x with rows of equal weight, ‖b − A x‖/‖b‖, and the worse of the two ratios."""
        defect = self.system.b - self.system.times(x)
        balanced = defect / self.row_sizes
        residual = ratio(norm(defect, 0), self.b_norms[0])
        return balanced, residual, residual.maximum(ratio(norm(balanced, 0), self.b_norms[1]))

    def _correct(self, inverse: Product, pending: Tensor, budget: int) -> bool:
        """Solve A e = b − A x in the pending columns. False means that the iteration broke down."""
        times, rows = self.system.times, self.row_sizes
        # Half of what is missing leaves room for the difference between the two residuals.
        reduction = (0.5 * self.tol / self.strict_residual).clamp(
            torch.finfo(rows.dtype).eps ** 0.7, _REDUCTION
        )
        size = norm(self.defect, 0).where(pending, 1)
        target = (self.defect / size / reduction).where(pending, 0)
        batched = target.ndim == 2 and not _is_block(self.method)

        def turn(columns: Tensor) -> Tensor:
            return columns.mT if batched else columns

        # The splitting's iteration, written for y = M e: its residual is then the system's own.
        def step(y: Tensor) -> Tensor:
            return y + turn(torch.addcdiv(target, times(inverse(rows * turn(y))), rows, value=-1))

        solution = fixed_point(
            step,
            torch.zeros_like(turn(target)),
            self.method,
            rtol=0.0,
            atol=1.0,
            max_evals=budget,
            batch_dims=int(batched),
            history=self.history is not None,
            on_failure="ignore",
            recycle=self.recycle,
        )
        self.evals += solution.evals
        if self.history is not None:
            self.history.append(self._trace(solution.history, pending))
        correction = inverse(rows * turn(solution.x)) * reduction * size
        self._accept(correction, pending, solution.converged)
        return bool(solution.converged.all()) or solution.evals == budget

    def _accept(self, correction: Tensor, pending: Tensor, solved: Tensor) -> None:
        x = self.x + correction
        defect, residual, strict_residual = self._measure(x)
        better = pending & (strict_residual <= self.strict_residual.clamp_min(self.tol))
        error = ratio(norm(correction, 0), norm(x, 0)).where(solved, math.inf)
        self.x, self.defect = x.where(better, self.x), defect.where(better, self.defect)
        self.residual = residual.where(better, self.residual)
        self.strict_residual = strict_residual.where(better, self.strict_residual)
        self.error = error.where(pending, self.error).where(self.residual != 0, 0)

    def _trace(self, norms: Tensor, pending: Tensor) -> Tensor:
        """A correction's residuals, scaled to go on from where the last one ended."""
        if norms.ndim == pending.ndim:  # a block has one norm for all its columns
            norms = norms[:, None]
        return self.strict_residual * (norms / norms[0]).where(pending, 1)


def _for_linear_maps(method: str | Method, b: Tensor) -> Method:
    """Unlike the general default, this one may leave a splitting that diverges behind at once."""
    chosen: Any = resolve(method)
    if chosen == resolve("auto"):
        return Anderson(min(max(2**25 // b.nbytes, 10), 100))
    return replace(chosen, algebra=Global()) if _is_block(chosen) and b.ndim == 1 else chosen


def _is_block(method: Method) -> bool:
    return isinstance(getattr(method, "algebra", None), Block)


def _row_sizes(system: System) -> Tensor:
    """The largest magnitude in each row, so that rows in large units cannot hide the others."""
    b, matrix = system.b, system.matrix
    if matrix is None:
        sizes = b.real.new_ones(len(b))
    elif matrix.is_sparse_csr:
        sizes = torch.from_numpy(abs(as_scipy(matrix)).max(1).toarray()).to(b.device)
    else:
        sizes = matrix.abs().amax(1)
    return sizes.where(sizes > 0, 1).reshape(len(b), *[1] * (b.ndim - 1))
