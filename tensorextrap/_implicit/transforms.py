"""Running the loop beneath the transforms of `torch.func`, and the map inside them.

A transform wraps each tensor that it touches, and the loop needs bare memory. So the loop runs with
the transforms suspended, on unwrapped tensors whose leading axes are those of the vmaps, and the
transforms are resumed for each call of the map. The map's closure is thus never taken apart.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

from .._leaves import outline_of, parts_of, rebuild
from .._loop import iterate
from .._options import Options
from .._solution import Solution
from .nested import map_tensors

Map = Callable[[Any], Any]
_NOT_TENSORS = "NumPy arrays and numbers cannot vary along a vmap; start from tensors"
_Kind = functorch.TransformType


def suspended() -> AbstractContextManager[Any]:
    """Leave all transforms for a while."""
    active = torch._C._are_functorch_transforms_active()
    return temporarily_clear_interpreter_stack() if active else nullcontext()


class _NewAxis(Exception):
    """The problem varies along a vmap that its start does not."""


class Transforms:
    """The transforms around one solve. With none, every method leaves its argument as it is."""

    def __init__(self) -> None:
        active = torch._C._are_functorch_transforms_active()
        self._layers = functorch.get_interpreter_stack() if active else []  # outermost first
        self._resumable: list[Any] = []
        kinds = [layer.key() for layer in self._layers]
        self.tangents = forward_ad._current_level >= 0
        # How many derivatives are being taken, besides any by a later `backward()`.
        self.derivatives = int(self.tangents)
        if active:
            if _Kind.Functionalize in kinds:
                raise NotImplementedError("a solve cannot run inside torch.func.functionalize")
            with suspended() as popped:
                self._resumable = popped[::-1]
            self.derivatives = max(kinds.count(_Kind.Jvp), self.tangents) + kinds.count(_Kind.Grad)
        self.axes: dict[int, int] = {}  # the size of each vmap on which the problem depends
        self.calls = 0
        self.aux: Any = None

    @staticmethod
    def any() -> bool:
        """Whether a transform, or forward mode, is in force."""
        return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0

    def iterate(
        self, f: Map, x0: Any, options: Options, wrap: Callable[[Map], Map] = lambda f: f
    ) -> Solution[Any]:
        """The unwrapped solution. `wrap` is applied to the unwrapped map and projection."""
        while True:
            try:
                with suspended():
                    g, start, inner = self.beneath(f, x0, options)
                    if inner.project is not None:
                        inner = inner._replace(project=wrap(inner.project))
                    wasted, solution = self.calls, iterate(wrap(g), start, inner)
                return replace(solution, evals=solution.evals + wasted) if wasted else solution
            except _NewAxis:
                if not all(isinstance(p, Tensor) for p in parts_of(x0, outline_of(x0), "x0")):
                    raise TypeError(_NOT_TENSORS) from None

    def beneath(
        self, f: Map, x: Any, options: Options, recording: bool = False
    ) -> tuple[Map, Any, Options]:
        """The problem on unwrapped tensors, for use while the transforms are suspended."""
        if not self._layers:
            return f, x, options

        def call(function: Map, x: Any) -> Any:
            with self._resumed(recording):
                # A transform refuses writes to any tensor that was not made inside it.
                return function(map_tensors(Tensor.clone, self.wrap(x)))

        def lowered(hook: Map | None) -> Map | None:
            return None if hook is None else lambda x: self.unwrap(call(hook, x))

        def g(x: Any) -> Any:
            self.calls += 1
            output = call(f, x)
            if options.has_aux and isinstance(output, (tuple, list)) and len(output) == 2:
                self.aux = output[1]
                return self.unwrap(output[0]), map_tensors(torch.func.debug_unwrap, self.aux)
            return self.unwrap(output)

        x = self.unwrap(x)
        return (
            g,
            x,
            options._replace(
                scale=None if options.scale is None else self._unwrap_scale(options.scale, x),
                batch_dims=options.batch_dims + len(self.axes),
                project=lowered(options.project),
                objective=lowered(options.objective),
            ),
        )

    def unwrap(self, state: Any) -> Any:
        """The bare tensors of a state, with one leading axis for each of `axes`."""
        return map_tensors(self._unwrap, state) if self._layers else state

    def wrap(self, state: Any) -> Any:
        """The inverse of `unwrap`."""
        return map_tensors(self._wrap, state) if self.axes else state

    def wrap_solution(self, solution: Solution[Any]) -> Solution[Any]:
        if not self._layers:
            return solution
        values = {item.name: getattr(solution, item.name) for item in fields(solution)}
        if self.axes and solution.history is not None:
            with suspended():
                values["history"] = solution.history.movedim(0, len(self.axes))
        for name in ("x", "residual", "converged", "history"):
            values[name] = map_tensors(Tensor.clone, self.wrap(values[name]))
        return WrappedSolution(**values | {"aux": self.aux}, unwrapped=solution)

    def _unwrap_scale(self, scale: Any, x: Any) -> Any:
        """A scale for each part of the unwrapped state `x`, with its axes lined up."""
        outline, count = outline_of(x), len(self.axes)
        parts = parts_of(x, outline, "x0")
        whole = outline_of(scale) is None
        sizes = [scale] * len(parts) if whole else parts_of(scale, outline, "scale")
        for i, size in enumerate(sizes):
            if isinstance(size, Tensor) and isinstance(parts[i], Tensor):
                bare = self._unwrap(size).detach()
                sizes[i] = bare[(slice(None),) * count + (None,) * (parts[i].ndim - bare.ndim)]
        return rebuild(outline, iter(sizes))

    def _unwrap(self, tensor: Tensor) -> Tensor:
        places = {}
        while functorch.is_functorch_wrapped_tensor(tensor):
            if functorch.is_batchedtensor(tensor):
                places[functorch.maybe_get_level(tensor)] = functorch.maybe_get_bdim(tensor)
            tensor = functorch.get_unwrapped(tensor)
        if not places.keys() <= self.axes.keys():
            self.axes = {
                layer.level(): functorch.CVmapInterpreterPtr(layer).batchSize()
                for layer in self._layers
                if layer.level() in places or layer.level() in self.axes
            }
            raise _NewAxis
        for axis, (level, size) in enumerate(self.axes.items()):
            if level in places:
                tensor = tensor.movedim(axis + places[level], axis)
            else:
                tensor = tensor.unsqueeze(axis).expand(
                    *tensor.shape[:axis], size, *tensor.shape[axis:]
                )
        return tensor

    def _wrap(self, tensor: Tensor) -> Tensor:
        for level in self.axes:
            tensor = functorch._add_batch_dim(tensor, 0, level)
        return tensor

    @contextmanager
    def _resumed(self, recording: bool) -> Iterator[None]:
        with ExitStack() as stack:
            for layer, resumable in zip(self._layers, self._resumable, strict=True):
                if recording and layer.key() == _Kind.Grad:
                    # One that was entered under no_grad would keep autograd off beneath it.
                    functorch._grad_increment_nesting()
                    stack.callback(functorch._grad_decrement_nesting)
                else:
                    functorch.push_dynamic_layer_stack(resumable)
                    stack.callback(functorch.pop_dynamic_layer_stack)
            yield


@dataclass(frozen=True, eq=False)
class WrappedSolution(Solution[Any]):
    """A solution inside a transform. Its status and message cover all slices of a vmap."""

    unwrapped: Solution[Any] = field(repr=False, kw_only=True)

    @property
    def status(self) -> Any:
        with suspended():
            return self.unwrapped.status

    @property
    def message(self) -> str:
        with suspended():
            return self.unwrapped.message


def unwrapped(solution: Solution[Any]) -> Solution[Any]:
    """The solution in a form that may outlive the transforms."""
    return solution.unwrapped if isinstance(solution, WrappedSolution) else solution
