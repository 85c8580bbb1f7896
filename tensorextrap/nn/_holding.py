"""Holding a cell's parametrised weights and its buffers still, in both passes."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn
from torch.autograd import Variable
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import _SpectralNorm

from ._replay import Replay, updated_buffers

_held: set[nn.Module] = set()  # by a backward pass that is running


@contextmanager
def fixed_weights(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Work out each parametrised weight once, since spectral_norm changes it at each use."""
    with parametrize.cached():
        for module in filter(parametrize.is_parametrized, modules):
            for name in module.get_submodule("parametrizations")._modules:
                getattr(module, name)
        # A checkpoint does without the cache.
        with _evaluating([module for module in modules if isinstance(module, _SpectralNorm)]):
            yield


def hold_still_in_backward(modules: Sequence[nn.Module], outputs: Iterable[Tensor]) -> None:
    """Keep a checkpoint in the cell from moving buffers on at each step of the backward solve."""
    moving = [m for m in modules if isinstance(m, _SpectralNorm) or updated_buffers(m)]

    def until_the_pass_ends(_: Tensor) -> None:
        held = _hold([module for module in moving if module not in _held])
        next(held)
        Variable._execution_engine.queue_callback(held.close)

    for output in outputs if moving else ():
        if output.grad_fn is not None:
            output.register_hook(until_the_pass_ends)


def _hold(modules: Sequence[nn.Module]) -> Generator[None, None, None]:
    """Lasts until it is closed, or dropped by a backward pass that has raised."""
    replay = Replay(modules, ())
    _held.update(modules)
    try:
        with _evaluating([module for module in modules if not isinstance(module, _NormBase)]):
            yield
    finally:
        _held.difference_update(modules)
        replay.restore_buffers()


@contextmanager
def _evaluating(modules: Sequence[nn.Module]) -> Iterator[None]:
    training = [module for module in modules if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True
