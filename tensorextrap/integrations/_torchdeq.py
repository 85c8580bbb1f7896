"""Our solver under torchdeq's interface."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import Method, Progress, fixed_point
from .._toolkit import check_choice, check_count, resolve

_BEFORE_ANY_STEP = 1e8  # the residual with which torchdeq begins each trace
# A gradient is often smaller than torchdeq's absolute tolerance, which then asks for nothing.
_LEAST_RTOL = 1e-4


def register_torchdeq(
    name: str = "tensorextrap", method: str | Method = "auto", *, batch_dims: int = 1
) -> str:
    """Register a solver that torchdeq accepts as `f_solver` and `b_solver`.

    Parameters
    ----------
    name : str
        The name under which to register it.
    method : str or Method
        The acceleration method, as for `fixed_point`.
    batch_dims : int
        Pass 0 for a cell that mixes its samples, as BatchNorm does in training.

    Returns
    -------
    str
        `name`.

    Examples
    --------
    >>> import torch
    >>> import torchdeq
    >>> import tensorextrap as tx
    >>> name = tx.integrations.register_torchdeq()
    >>> deq = torchdeq.get_deq(f_solver=name, b_solver=name, ift=True)
    >>> states, info = deq(lambda z: 0.9 * z + 1, torch.zeros(1, 2))
    >>> states[-1].round().tolist()
    [[10.0, 10.0]]
    """
    from torchdeq.solver import register_solver

    check_count("batch_dims", batch_dims, 0)
    register_solver(name, partial(_solve, resolve(method), batch_dims))
    return name


class _Record:
    """What a solver of torchdeq returns: the image f(x) of the best point, and its residuals."""

    def __init__(self, x0: Tensor, mode: str, coupled: bool, keep_last: bool) -> None:
        self.mode, self.coupled, self.keep_last = mode, coupled, keep_last
        self.rows = len(x0) if x0.ndim else 1
        start = torch.full((self.rows,), _BEFORE_ANY_STEP, device=x0.device)
        self.traces = {"abs": [start], "rel": [start]}
        self.lowest = {"abs": start, "rel": start}
        self.best, self.nstep = x0, torch.zeros_like(start)

    def add(self, x: Tensor, image: Tensor) -> None:
        absolute, size = self._norms(image - x), self._norms(image)
        relative = absolute / size.clamp_min(torch.finfo(size.dtype).tiny)
        for mode, residual in (("abs", absolute), ("rel", relative)):
            lowest, trace = self.lowest[mode], self.traces[mode]
            better = residual.max() < lowest.max() if self.coupled else residual < lowest
            better = better | self.keep_last | (len(trace) == 1)
            self.lowest[mode] = residual.where(better, lowest)
            if mode == self.mode:
                self.nstep = self.nstep.masked_fill(better, len(trace))
                by_row = better.view(better.shape + (1,) * (x.ndim - 1)) if x.ndim else better
                self.best = image.where(by_row, self.best).view(x.shape)
            trace.append(residual)

    def statistics(self, max_iter: int) -> Any:
        from torchdeq.solver.stat import SolverStat

        for mode, trace in self.traces.items():
            trace += [self.lowest[mode]] * (max_iter + 1 - len(trace))
        steps = {self.mode: self.nstep}
        return SolverStat.from_solver_info(self.mode, self.lowest, self.traces, steps)

    def _norms(self, state: Tensor) -> Tensor:
        wide = torch.promote_types(state.dtype, torch.float32)
        return torch.linalg.vector_norm(state.reshape(self.rows, -1), dim=1, dtype=wide)


@torch.no_grad()
def _solve(
    method: Method,
    batch_dims: int,
    func: Callable[[Tensor], Tensor],
    x0: Tensor,
    max_iter: int = 50,
    tol: float = 1e-3,
    stop_mode: str = "abs",
    indexing: Sequence[int] | None = None,
    return_final: bool = False,
    **others: Any,  # torchdeq's solvers ignore each other's options
) -> tuple[Tensor, list[Tensor], Any]:
    check_choice("stop_mode", stop_mode, ("abs", "rel"))
    max_iter, batch_dims = int(max_iter), min(batch_dims, max(x0.ndim - 1, 0))
    record = _Record(x0, stop_mode, batch_dims == 0, return_final)
    from_zero = not x0.any()
    wanted = sorted({step for step in indexing or () if 0 < step <= max_iter})
    states: dict[int, Tensor] = {}
    latest: list[Tensor] = []

    def f(x: Tensor) -> Tensor:
        latest[:] = x, func(x)
        return latest[1]

    def is_done(progress: Progress) -> bool:
        record.add(*latest)
        if progress.evals in wanted:
            states[progress.evals] = record.best
        done = record.lowest[stop_mode] < tol
        if from_zero:  # as every backward solve is
            done &= record.lowest["rel"] < max(tol, _LEAST_RTOL)
        return not return_final and bool(done.all())

    if max_iter > 0:
        fixed_point(
            f,
            x0,
            method,
            rtol=0.0,
            max_evals=max_iter,
            batch_dims=batch_dims,
            callback=is_done,
            on_failure="ignore",  # torchdeq's models stop early by design, and read the statistics
        )
    trajectory = [states.get(step, record.best) for step in wanted]
    if indexing and not trajectory:
        trajectory = [record.best]
    return record.best, trajectory, record.statistics(max_iter)
