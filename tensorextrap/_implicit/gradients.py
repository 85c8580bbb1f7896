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
    """Exact derivatives of a solution, by the implicit function theorem. Pass it as `backward=`.

    The backward pass solves u = g + Jᵀu with acceleration, where g is the incoming gradient and J
    is the Jacobian of the map at the solution. Options left at None follow the forward solve.

    Parameters
    ----------
    method : str or Method, optional
        The method of the backward solve.
    rtol : float, optional
        Its relative tolerance. It has no absolute one, since a gradient may be of any size.
    max_evals : int, optional
        The most products with J that it may take.
    on_failure : {"warn", "raise", "ignore"}, optional
        What to do if it does not converge.
    order : int
        Derivatives up to this order are exact, and higher ones raise. Each order costs one
        recorded call of the map. Nested transforms of `torch.func` raise it as far as they need.
    report : callable, optional
        Is called with the `Solution` of each backward solve.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> b = torch.tensor(1.0, requires_grad=True)
    >>> backward = tx.Implicit(rtol=1e-4, order=1)
    >>> tx.fixed_point(lambda x: 0.75 * x + b, torch.zeros(()), backward=backward).x.backward()
    >>> round(b.grad.item(), 3)
    4.0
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
    """Cheap, inexact gradients of a fixed point. Pass it as `backward=`.

    The gradient is that of a few plain steps that start at the solution, so the backward pass
    needs no solve. It approaches the exact gradient as `steps` grows, if plain iteration converges.

    Parameters
    ----------
    steps : int
        How many steps to record. One gives the Jacobian-free gradient.
    damping : float
        Each step is x ← x + damping · (f(x) − x).

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> b = torch.tensor(1.0, requires_grad=True)
    >>> tx.fixed_point(lambda x: x / 2 + b, torch.zeros(()), backward=tx.Unrolled(3)).x.backward()
    >>> b.grad.item()  # 1 + 1/2 + 1/4, where the exact gradient is 2
    1.75
    """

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
