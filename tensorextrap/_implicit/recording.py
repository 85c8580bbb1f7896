"""The few calls of the map that keep their graph."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._options import Options
from .._state import Layout
from .watch import Sources, Watch


class Recorder:
    """The map on packed states. The projection is part of it, as it may pin the solution down."""

    def __init__(self, f: Callable[[Any], Any], example: Any, options: Options) -> None:
        self.f, self.options = f, options
        self.layout = Layout(example, options.batch_dims)
        self.evals, self.eps = 0, self.layout.eps
        self.aux: Any = None

    def call(self, x: Tensor) -> Tensor:
        return self._image(self.layout.unpack(x.clone()))

    def trace(self, x: Tensor, watch: Watch) -> tuple[Tensor, Sources]:
        """A call whose graph can be run many times, and where that graph begins."""
        own = x.clone()  # the map may work in place
        entry, state = own.grad_fn, self.layout.unpack(own)
        with _unpacking_once():
            image = self._image(state)
        return image, watch.sources(state, image, entry)

    def feels_a_nudge(self, x: Tensor, image: Tensor) -> bool:
        """Tell a map that is locally constant, as that of k-means is, from one that hides x."""
        pattern = torch.arange(x.numel(), device=x.device).view(x.shape).cos()
        size = x.abs() + x.abs().nanmean()
        nudge = self.eps**0.75 * size.where(size > 0, 1) * pattern
        aux = self.aux
        change = self.call(x + nudge).detach() - image.detach()
        self.aux = aux
        return self.layout.shards.any(bool((change.abs() > 0).any()), x.device)

    def _image(self, state: Any) -> Tensor:
        self.evals += 1
        layout, options = self.layout, self.options
        try:
            with _checkpoints_bypassing_the_cache():
                image = self.f(state)
        except RuntimeError as error:
            error.add_note(
                "fixed_point was recording f, whose output requires grad; "
                "solve under torch.no_grad() if no derivative is wanted"
            )
            raise
        if options.has_aux:
            image, self.aux = image
        self.eps = layout.precision_of(image)
        if options.project is not None and not options.root:
            image = options.project(layout.unpack(layout.flatten(image).clone()))
        return layout.flatten(image).clone()  # the map may reuse its output buffer


def _saved_tensor_hooks() -> Any:
    """The (pack, unpack) pair in force, as inside a checkpoint, or None."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False)


def _unpacking_once() -> AbstractContextManager[Any]:
    """A checkpoint around the solve would otherwise repeat it for each backward step."""
    if (hooks := _saved_tensor_hooks()) is None:
        return nullcontext()
    pack, unpack = hooks

    def unpack_once(saved: list[Any]) -> Tensor:
        if len(saved) == 1:
            saved.append(unpack(saved[0]))
        return saved[1]

    return torch.autograd.graph.saved_tensors_hooks(lambda tensor: [pack(tensor)], unpack_once)


class _CacheOutsideCheckpoints(dict[Any, Any]):
    def __init__(self, weights: dict[Any, Any]) -> None:
        super().__init__(weights)
        self._hooks = _saved_tensor_hooks()

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(key, default) if _saved_tensor_hooks() == self._hooks else default

    def __setitem__(self, key: Any, weight: Any) -> None:
        if _saved_tensor_hooks() == self._hooks:
            super().__setitem__(key, weight)


@contextmanager
def _checkpoints_bypassing_the_cache() -> Iterator[None]:
    """A checkpoint in the map is repeated after `parametrize.cached()` has ended, and must then
    save the same tensors. So it has to work out its parametrised weights now too."""
    if not parametrize._cache_enabled:
        yield
        return
    weights = parametrize._cache
    parametrize._cache = _CacheOutsideCheckpoints(weights)
    try:
        yield
    finally:
        weights.update(parametrize._cache)
        parametrize._cache = weights
