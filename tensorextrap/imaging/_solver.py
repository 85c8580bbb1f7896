"""The caller's options, applied to each fixed-point solve that a model asks for."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import Method, fixed_point
from .._toolkit import check_count, check_number, resolve
from ._layout import Layout
from ._region import Region
from ._tally import Tally

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Solver:
    """Runs every map of a model. Only `final` solves obey `rtol` and count for convergence."""

    method: str | Method = "auto"
    rtol: float | None = None
    max_evals: int = 1000
    layout: Layout | None = None
    tally: Tally = field(default_factory=Tally)

    def __post_init__(self) -> None:
        resolve(self.method)
        if self.rtol is not None:
            check_number("rtol", self.rtol)
        check_count("max_evals", self.max_evals, 1)

    def solve(
        self,
        f: Map,
        start: Tensor,
        rtol: float,
        *,
        final: bool = True,
        limit: int | None = None,
        region: Region | None = None,
    ) -> Tensor:
        """Iterate until a step is `rtol` times the first, or is lost in the rounding of `start`."""
        inward, outward = self._views(start, region)
        solution = fixed_point(
            lambda x: outward(f(inward(x))),
            outward(start),
            self.method,
            rtol=self.rtol if final and self.rtol is not None else rtol,
            atol=16 * torch.finfo(start.dtype).eps * float(start.norm()),
            max_evals=min(self.max_evals, limit or self.max_evals),
            relative_to="first",
            callback=self.tally.callback,
            history=final,
            on_failure="ignore",
        )
        self.tally.count(solution, final)
        return inward(solution.x)

    def minimise(
        self,
        hessian: Map,
        precondition: Map,
        start: Tensor,
        region: Region,
        rtol: float,
        *,
        final: bool = True,
        limit: int | None = None,
        gradient: Tensor | None = None,
    ) -> Tensor:
        """Minimise a quadratic form by preconditioned gradient steps within `region`.

        `gradient` is the one at `start`, for a form that also reads pixels outside the region.
        The state is the move from `start`, which keeps single precision accurate on smooth data.
        """
        first = precondition(hessian(region.take(start)) if gradient is None else gradient).neg_()

        pending = [first.clone()]  # the first call is at zero, and needs no product

        def step(move: Tensor) -> Tensor:
            if pending:
                return pending.pop()
            return precondition(hessian(move)).neg_().add_(first).add_(move)

        zero = torch.zeros_like(first)
        move = self.solve(step, zero, rtol, final=final, limit=limit, region=region)
        return start + region.spread(move)

    def _views(self, start: Tensor, region: Region | None) -> tuple[Map, Map]:
        """An algebra names axes of the state, so such a method sees them as the caller does."""
        layout = self.layout
        if layout is None or start.ndim != 4 or self.method in ("auto", "plain"):
            return (lambda x: x), (lambda x: x)
        if region is None:
            return layout.from_native, layout.to_native
        return (
            lambda x: region.take(layout.from_native(x)),
            lambda x: layout.to_native(region.spread(x)),
        )
