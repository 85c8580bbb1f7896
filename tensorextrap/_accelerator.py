"""`Accelerator`, for a loop that the user owns."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from . import _checkpoint
from ._checks import check_count
from ._error_vector import ErrorVector
from ._implicit import needs_one_graph, untraced
from ._kernels import Move, Stopping
from ._methods import Method, Transformation, resolve
from ._options import Options
from ._state import Layout
from ._stepper import Stepper, plan
from ._subspace import Subspace
from ._types import State

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Accelerator:
    """Accelerates a loop of your own: write `x = accelerator.step(x, f(x))` for `x = f(x)`.

    It takes the steps of `fixed_point`, except that it never stops and never goes back after a
    stall. It records no gradients.

    Parameters
    ----------
    method : str or Method
        A name such as "anderson", or an object such as `Anderson(depth=10)`.
    batch_dims : int
        How many leading axes index independent problems.
    warmup : int
        Plain steps before the first extrapolation.
    group : ProcessGroup, optional
        The ranks that each hold one shard of every sample.
    scale : number or state, optional
        The typical size of the entries, as for `fixed_point`.
    recycle : Subspace, optional
        After each `reset()`, start from what the loops so far have learnt.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> x, accelerator = torch.zeros(2), tx.Accelerator()
    >>> for _ in range(8):
    ...     x = accelerator.step(x, x.cos())
    >>> x
    tensor([0.7391, 0.7391])
    """

    def __init__(
        self,
        method: str | Method = "auto",
        batch_dims: int = 0,
        *,
        warmup: int = 0,
        group: "ProcessGroup | None" = None,
        scale: object = None,
        recycle: Subspace | None = None,
    ) -> None:
        check_count("batch_dims", batch_dims, 0)
        check_count("warmup", warmup, 0)
        self.method, self.batch_dims = resolve(method), batch_dims
        self._warmup, self._group, self._scale = warmup, group, scale
        self._recycle = recycle
        self._stepper: Stepper | None = None
        self.reset()

    def __repr__(self) -> str:
        return f"Accelerator({self.method}, batch_dims={self.batch_dims})"

    def reset(self) -> None:
        """Forget the history. Call it when the map or the state's shape changes.

        The space of `recycle` is kept, and takes in the history first.
        """
        self._stepper = None
        self._error: ErrorVector | None = None
        self._loaded: tuple[int, dict[str, Any]] | None = None
        self._knows_point = False

    @torch.no_grad()
    def step(
        self, x: State, fx: State, *, residual: object = None, objective: object = None
    ) -> State:
        """The point to evaluate next, given the latest one and its image.

        Parameters
        ----------
        x, fx : state
            The latest point and its image.
        residual : state, optional
            An error vector of your own to minimise in place of `fx − x`, as in DIIS. It may have
            any structure and size, and must be given at every step or at none.
        objective : number or tensor, optional
            The objective at `x`, for each sample. An extrapolation that raised it is undone, and
            one that lowered it is kept.

        Returns
        -------
        state
            A new state like `x`.
        """
        if torch.compiler.is_compiling() and not needs_one_graph():
            return untraced(partial(self.step, residual=residual, objective=objective), x, fx)
        stepper = self._stepper or self._begin(x, fx, residual)
        if (residual is None) != (self._error is None):
            raise ValueError("residual must be given at every step or at none; call reset() first")
        if self._error is None:
            return self._step(stepper, x, fx, None, objective)
        x, fx, errors = self._error.pad(x), self._error.pad(fx), self._error.pack(residual)
        return self._error.unpad(
            self._step(stepper, x, fx, errors.view(stepper.window.shape), objective)
        )

    def _step(
        self, stepper: Stepper, x: Any, fx: Any, errors: Tensor | None, objective: object
    ) -> Any:
        layout, window, descent = stepper.layout, stepper.window, stepper.descent
        image = layout.flatten(fx, "fx")
        if not layout.overlap(x, fx):
            window.point.copy_(layout.pack(x, "x"))
        elif window.steps == 0 and not self._knows_point:
            # A map that works in place has overwritten x, and we have no copy of it yet.
            self._knows_point = True
            window.point.copy_(image.view(layout.batch, layout.n))
            return layout.unpack(image.detach().clone())
        if objective is None:
            return layout.unpack(stepper.step(image, errors))
        level = descent.read(objective)
        proposal = stepper.step(image, errors, descent.trend(level))
        if descent.level is not None:
            level = descent.level.where(window.field("move") == Move.UNDO, level)
        descent.level = level
        return layout.unpack(proposal)

    @property
    def extrapolated(self) -> Tensor:
        """Whether the point that `step` last returned is an extrapolation, for each sample."""
        return self._moves() >= Move.JUMP

    @property
    def undone(self) -> Tensor:
        """Whether the latest `step` gave up the extrapolation it was shown, for each sample."""
        return self._moves() == Move.UNDO

    def _moves(self) -> Tensor:
        if self._stepper is None:
            return torch.tensor(Move.STEP)
        return self._stepper.window.field("move").view(self._stepper.layout.batch_shape)

    def _begin(self, x: Any, fx: Any, residual: object) -> Stepper:
        def layout_of(state: Any, scale: Any) -> Layout:
            settings = {"real": self.method._real or residual is not None, "scale": scale}
            return Layout(state, self.batch_dims, self._group, name="x", **settings)

        layout, error = layout_of(x, self._scale), None
        if residual is not None:
            if isinstance(self.method, Transformation):
                raise ValueError(f"{self.method} has no use for a residual; use Auto or Anderson")
            error = ErrorVector(residual, layout)
            x, fx = error.pad(x), error.pad(fx)
            layout = layout_of(x, None) if error.pads_state else layout
        options = Options(
            self.method, max_evals=sys.maxsize, warmup=self._warmup, recycle=self._recycle
        )
        mixing = plan(options, layout)
        if error is not None:  # directions mean nothing between the state and another space
            mixing = mixing._replace(adaptive=False)
        layout.flatten(fx, "fx")
        layout.eps = layout.precision_of(fx)
        start = layout.flatten(x, "x").detach()
        # Buffers made in inference mode could not be updated outside it.
        with torch.inference_mode(False), torch.no_grad():
            stepper = Stepper(options, layout, start, mixing, Stopping(endless=True))
        if self._loaded is not None:
            _checkpoint.restore(stepper, self._loaded[1], self._loaded[0])
        self._stepper, self._error, self._loaded = stepper, error, None
        return stepper

    def state_dict(self) -> dict[str, Any]:
        """A copy of the history, which `torch.load` reads with its defaults.

        Returns
        -------
        dict
            Tensors and plain values, with the number of the format.
        """
        version, history = self._loaded or (_checkpoint.FORMAT, {})
        stepper = self._stepper
        history = _checkpoint.cloned(history) if stepper is None else _checkpoint.capture(stepper)
        settings = {"method": _checkpoint.describe(self.method), **self._counts()}
        return {"format": version, "settings": settings, "history": history}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue where an accelerator with the same settings left off.

        Parameters
        ----------
        state : dict
            What `state_dict` returned, in this release or an earlier one.
        """
        if not isinstance(state, Mapping) or not {"format", "settings", "history"} <= set(state):
            raise ValueError("expected what Accelerator.state_dict() returns")
        if state["format"] not in range(1, _checkpoint.FORMAT + 1):
            raise ValueError(f"cannot read format {state['format']!r}; upgrade tensorextrap")
        saved = state["settings"]
        same = all(saved.get(name) == count for name, count in self._counts().items())
        if not (same and _checkpoint.same_settings(saved.get("method"), self.method)):
            ours = {"method": _checkpoint.describe(self.method), **self._counts()}
            raise ValueError(f"the state was saved with {saved}, not {ours}")
        history = _checkpoint.cloned(state["history"])
        self._stepper, self._loaded = None, (state["format"], history) if history else None

    def _counts(self) -> dict[str, int]:
        return {"batch_dims": int(self.batch_dims), "warmup": int(self._warmup)}
