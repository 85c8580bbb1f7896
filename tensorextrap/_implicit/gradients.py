"""The ways to differentiate a fixed point."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from .._checks import check_choice, check_count, check_number
from .._methods import Method, resolve
from .._options import Options
from .._solution import Solution


@dataclass(frozen=True)
class Implicit:
    """Exact derivatives, by solving u = g + Jᵀu in the backward pass.

    Options left at None follow the forward solve. Derivatives up to `order` are exact and
    higher ones raise; each order costs one recorded call of the map. `report` is shown the
    `Solution` of each backward solve.
    """

    method: str | Method | None = None
    _: KW_ONLY
    rtol: float | None = None
    max_evals: int | None = None
    on_failure: Literal["warn", "raise", "ignore"] | None = None
    order: int = 2
    report: Callable[[Solution[Any]], object] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("order", self.order, 1)
        if self.report is not None and not callable(self.report):
            raise TypeError(f"report must be callable, not {self.report!r}")
        self._options(Options(resolve("auto")), 0.0).check()

    def _options(self, forward: Options, eps: float) -> Options:
        # The forward atol is in the units of x, which are not those of a gradient.
        inherited = forward._replace(rtol=forward.rtol or None).stopping(eps).rtol
        return Options(
            forward.method if self.method is None else resolve(self.method),
            rtol=inherited if self.rtol is None else self.rtol,
            max_evals=forward.max_evals if self.max_evals is None else self.max_evals,
            batch_dims=forward.batch_dims,
            on_failure=forward.on_failure if self.on_failure is None else self.on_failure,
            check_every=forward.check_every or (1 if self.on_failure == "raise" else None),
            scale=forward.scale,
            norm=forward.norm,
            patience=forward.patience,
            root=forward.root,
        )


@dataclass(frozen=True)
class Unrolled:
    """Inexact gradients, through `steps` damped plain steps that start at the solution."""

    steps: int = 5
    _: KW_ONLY
    damping: float = 1.0

    def __post_init__(self) -> None:
        check_count("steps", self.steps, 1)
        check_number("damping", self.damping, positive=True)


_NAMED: dict[str, Implicit | Unrolled] = {
    "implicit": Implicit(),
    "jacobian-free": Unrolled(1),
    "unrolled": Unrolled(),
}


def resolve_backward(backward: str | Implicit | Unrolled) -> Implicit | Unrolled:
    if isinstance(backward, str):
        check_choice("backward", backward, _NAMED)
        return _NAMED[backward]
    if not isinstance(backward, (Implicit, Unrolled)):
        raise TypeError(f"backward must be a name, Implicit(...) or Unrolled(...): {backward!r}")
    return backward


def check_options(method: str | Method, backward: str | Implicit | Unrolled, **others: Any) -> None:
    """Raise what `fixed_point` would, without a solve."""
    resolve_backward(backward)
    Options(resolve(method), **others).check()
