"""The fixed point of a cell, as a module."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Never

import torch
from torch import Tensor, nn

from .. import Auto, Implicit, Method, Progress, Solution, Subspace, Unrolled, fixed_point
from .._implicit import (
    check_options,
    may_assign,
    needs_one_graph,
    resolve_backward,
    tensors_in,
    uncompiled,
    untraced,
    unwrapped,
)
from .._toolkit import OnFailure, check_count
from ._holding import fixed_weights, hold_still_in_backward
from ._penalty import squared_jacobian
from ._replay import Replay, check_no_side_effects, couples_samples

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# A layer makes many short solves, in which a large history costs more to map than it saves.
_METHOD = Auto(memory=2**22)


class FixedPoint(nn.Module):
    """A layer whose output is the fixed point of a cell: a deep equilibrium layer.

    `layer(z0, *inputs, **named)` is the z with z = cell(z, *inputs, **named), found by iterating
    from `z0`. Its gradients are exact, and their memory does not grow with the iterations. It
    works under the transforms of `torch.func`, `torch.compile` and `torch.export`.

    Dropout keeps one mask for a whole solve. Batch normalisation updates its statistics once, and
    in training it makes the batch one problem.

    Parameters
    ----------
    cell : nn.Module or callable
        Maps a state and the inputs to a state of the same structure.
    method : str or Method
        By default "auto" with its history held to 4 MiB, or to a depth of 5 if that is more.
    rtol, atol : float
        A sample has converged when ‖cell(z) − z‖ ≤ atol + rtol · ‖cell(z)‖. Under autocast the
        default `rtol` is twice the epsilon of the autocast dtype.
    max_evals : int
        The most calls of the cell in one iteration.
    batch_dims : int
        How many leading axes index independent samples. Pass 0 if the cell mixes them.
    backward : str, Implicit or Unrolled
        How to differentiate: "implicit" is exact, "jacobian-free" and "unrolled" are cheaper.
    has_aux : bool
        The cell returns `(z, aux)`, and so does the layer.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a sample does not converge.
    relative_to, scale, norm, patience, project, objective, warmup, recycle
        As for `fixed_point`.
    callback, progress, history, check_every, group
        As for `fixed_point`.

    Attributes
    ----------
    options : dict
        The options above, by name. They may be changed between calls.
    stats, backward_stats : Solution or None
        The outcome of the latest solve of each pass, without `x` and `aux`.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> layer = tx.nn.FixedPoint(lambda z, x: 0.9 * z + x)
    >>> x = torch.ones(2, 3, requires_grad=True)
    >>> layer(torch.zeros_like(x), x).sum().backward()
    >>> x.grad[0].round()
    tensor([10., 10., 10.])
    >>> layer.stats.converged
    tensor([True, True])
    """

    def __init__(
        self,
        cell: Callable[..., object],
        *,
        method: str | Method = _METHOD,
        rtol: float | None = None,
        atol: float = 0.0,
        max_evals: int = 1000,
        batch_dims: int = 1,
        backward: str | Implicit | Unrolled = "implicit",
        has_aux: bool = False,
        on_failure: OnFailure = "warn",
        relative_to: Literal["value", "first"] = "value",
        scale: object = None,
        norm: float = 2,
        patience: int | None = None,
        project: Callable[..., object] | None = None,
        objective: Callable[..., object] | None = None,
        warmup: int = 0,
        recycle: Subspace | None = None,
        callback: Callable[[Progress], object] | None = None,
        progress: bool = False,
        history: bool = False,
        check_every: int | None = 1,
        group: "ProcessGroup | None" = None,
        **unknown: Never,
    ) -> None:
        given = locals()
        super().__init__()
        if not callable(cell):
            raise TypeError(f"cell must be a module or a function, not {type(cell).__name__}")
        for name in unknown:
            raise TypeError(f"unknown option {name!r}; FixedPoint takes {', '.join(_DEFAULTS)}")
        self.cell: Callable[..., Any] = cell
        self.options: dict[str, Any] = {name: given[name] for name in _DEFAULTS}
        check_options(**self.options)  # now, not at the first batch
        self.stats: Solution[None] | None = None
        self.backward_stats: Solution[None] | None = None

    def extra_repr(self) -> str:
        shown = {name: repr(value) for name, value in self.options.items()}
        return ", ".join(f"{k}={v}" for k, v in shown.items() if v != repr(_DEFAULTS.get(k)))

    def forward(self, z0: object, /, *inputs: object, **named: object) -> Any:
        """Solve for the fixed point.

        Parameters
        ----------
        z0 : Tensor, or a tuple, list or dict of them
            Where the iteration starts. It gets no gradient.
        *inputs, **named
            The other arguments of the cell.

        Returns
        -------
        Tensor, or a tuple, list or dict of them
            The fixed point, or `(z, aux)` with `has_aux`.

        Examples
        --------
        >>> import torch
        >>> import tensorextrap as tx
        >>> layer = tx.nn.FixedPoint(lambda z, x, gain: gain * z + x)
        >>> layer(torch.zeros(1, 2), torch.ones(1, 2), gain=0.5).round()
        tensor([[2., 2.]])
        """
        if needs_one_graph():
            solution = self._solve_in_graph(z0, inputs, named)
        else:
            solution = untraced(self._solve, z0, inputs, named)
        return (solution.x, solution.aux) if self.options.get("has_aux") else solution.x

    def _options_for(self, z0: Any) -> dict[str, Any]:
        options = {**_DEFAULTS, **self.options}
        if couples_samples(self._cell_modules()):
            options["batch_dims"] = 0
        if options["rtol"] is None and (eps := _autocast_eps(list(tensors_in(z0)))):
            options["rtol"] = 2 * eps
        return options

    def _solve(self, z0: Any, inputs: tuple[Any, ...], named: dict[str, Any]) -> Solution[Any]:
        options = self._options_for(z0)
        backward = resolve_backward(options["backward"])
        if isinstance(backward, Implicit):
            options["backward"] = replace(backward, report=partial(self._note, backward.report))

        def cell(z: Any) -> Any:
            return self.cell(z, *inputs, **named)

        def f(z: Any) -> Any:
            replay.rewind()
            # The recorded calls are never compiled, and compiled code draws other numbers.
            return uncompiled(cell, z) if replay.is_random else cell(z)

        modules = self._cell_modules()
        # The owner of a method may have other weights, which are not ours to touch.
        with fixed_weights(modules if isinstance(self.cell, nn.Module) else []):
            replay = Replay(modules, (part.device for part in tensors_in(z0)))
            solution = fixed_point(f, z0, **options)
        replay.finish()
        hold_still_in_backward(modules, tensors_in((solution.x, solution.aux)))
        self.stats = replace(unwrapped(solution), x=None, aux=None, evals=solution.evals)
        return solution

    def _solve_in_graph(
        self, z0: Any, inputs: tuple[Any, ...], named: dict[str, Any]
    ) -> Solution[Any]:
        check_no_side_effects(self._cell_modules())
        options = self._options_for(z0)
        if options["check_every"] is None:  # the same solve, but as a loop and not unrolled
            options.update(check_every=options["max_evals"], on_failure="ignore")
        solution = fixed_point(lambda z: self.cell(z, *inputs, **named), z0, **options)
        if may_assign():
            self.stats, self.backward_stats = replace(solution, x=None, aux=None), None
        return solution

    def _note(self, report: Callable[..., object] | None, solution: Solution[Any]) -> None:
        self.backward_stats = replace(solution, x=None)
        if report is not None:
            report(solution)

    def _cell_modules(self) -> list[nn.Module]:
        owner = getattr(self.cell, "__self__", self.cell)  # the cell may be a module's method
        return list(owner.modules()) if isinstance(owner, nn.Module) else []

    def jacobian_penalty(
        self, z: object, /, *inputs: object, probes: int = 1, **named: object
    ) -> Tensor:
        """Estimate ‖∂cell/∂z‖²_F for each entry of z, without bias, from random probes.

        Added to the loss with a small weight, it keeps the solves short as training goes on.

        Parameters
        ----------
        z : Tensor, or a tuple, list or dict of them
            The output of the layer. Pass `z.detach()` for a cheaper gradient that holds the fixed
            point still.
        *inputs, **named
            The other arguments of the cell.
        probes : int
            How many random vectors to average over.

        Returns
        -------
        Tensor
            A differentiable scalar.

        Examples
        --------
        >>> import torch
        >>> import tensorextrap as tx
        >>> layer, x = tx.nn.FixedPoint(lambda z, x: 0.5 * z + x), torch.ones(2, 3)
        >>> layer.jacobian_penalty(layer(torch.zeros_like(x), x), x).item()
        0.25
        """
        check_count("probes", probes, 1)
        modules = self._cell_modules()
        replay = Replay(modules, ())

        def f(z: Any) -> Any:
            output = uncompiled(partial(self.cell, **named), z, *inputs)
            replay.restore_buffers()
            return output[0] if self.options.get("has_aux") else output

        return squared_jacobian(f, z, probes, any(isinstance(m, nn.RNNBase) for m in modules))


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(FixedPoint).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def _autocast_eps(parts: list[Tensor]) -> float:
    """The precision inside the cell, which adding an input in single precision would hide."""
    kinds = {part.device.type for part in parts if part.dtype is not torch.float64}
    lowered = [
        k for k in kinds if torch.amp.is_autocast_available(k) and torch.is_autocast_enabled(k)
    ]
    return max([0.0] + [torch.finfo(torch.get_autocast_dtype(kind)).eps for kind in lowered])
