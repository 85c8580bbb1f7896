"""Making a cell with dropout or batch normalisation the same map on every call."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parameter import is_lazy
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm

from .._implicit import suspended


def couples_samples(modules: Iterable[nn.Module]) -> bool:
    """Whether a batch normalisation makes each sample depend on the others."""
    norms = [m for m in modules if isinstance(m, _BatchNorm)]
    if any(isinstance(m, nn.SyncBatchNorm) and m.training for m in norms):
        raise ValueError(
            "SyncBatchNorm would hang in a FixedPoint cell, since ranks call the cell different "
            "numbers of times; use GroupNorm or BatchNorm there"
        )
    return any(m.training or m.running_mean is None for m in norms)


def updated_buffers(module: nn.Module) -> list[Tensor]:
    """The buffers that each call of one of torch's own modules moves on."""
    if not module.training:
        return []
    if isinstance(module, _NormBase):
        return list(module.buffers(recurse=False))
    # The older spectral_norm is a hook that takes a step of the power method on each call.
    hooks = [hook for hook in module._forward_pre_hooks.values() if isinstance(hook, SpectralNorm)]
    return [module.get_buffer(f"{hook.name}_{side}") for hook in hooks for side in "uv"]


def check_no_side_effects(modules: Iterable[nn.Module]) -> None:
    """A loop inside a graph cannot be rewound."""
    for module in modules:
        rate = 0.0
        if isinstance(module, _DropoutNd):
            rate = module.p
        elif isinstance(module, (nn.MultiheadAttention, nn.RNNBase)):
            rate = module.dropout
        varies = rate > 0 or isinstance(module, (nn.RReLU, _SpectralNorm))
        if module.training and (varies or updated_buffers(module)):
            raise ValueError(
                f"{type(module).__name__} makes the cell differ from call to call in training, "
                "which one graph cannot undo; call eval() first, or compile without fullgraph"
            )


class Replay:
    """Undoes the side effects of a call, so that many calls have the effect of the last one.

    Every call then draws the same random numbers, and running statistics are updated once.
    """

    def __init__(self, modules: Sequence[nn.Module], devices: Iterable[torch.device]) -> None:
        self._buffers: list[tuple[Tensor, Tensor]] = []
        self._lazy: list[nn.Module] = []
        for module in modules:
            self._keep(module)
        real = {device for device in devices if device.type != "meta"}
        self._streams = {device: _rng_state(device) for device in {torch.device("cpu"), *real}}
        self._advanced: dict[torch.device, Tensor] = {}

    def rewind(self) -> None:
        """Return to the state before the first call."""
        for device, start in self._streams.items():
            # A generator that the cell does not use is never written to.
            if not start.equal(state := _rng_state(device)):
                self._advanced[device] = state
                _set_rng_state(device, start)
        self.restore_buffers()

    def finish(self) -> None:
        """Keep numbers that only an earlier call drew, as a lazy module does, from recurring."""
        for device, state in self._advanced.items():
            if self._streams[device].equal(_rng_state(device)):
                _set_rng_state(device, state)

    @property
    def is_random(self) -> bool:
        """Whether some call is known to have drawn random numbers."""
        return bool(self._advanced)

    def restore_buffers(self) -> None:
        waiting, self._lazy = self._lazy, []
        for module in waiting:
            if isinstance(module, _NormBase) and not any(map(is_lazy, module.buffers())):
                module.reset_running_stats()
            self._keep(module)
        with suspended():
            for buffer, value in self._buffers:
                # Autograd saves these buffers, but does not read them in training mode.
                buffer.data.copy_(value)

    def _keep(self, module: nn.Module) -> None:
        buffers = updated_buffers(module)
        if any(is_lazy(buffer) for buffer in buffers):
            self._lazy.append(module)
        elif buffers:
            with suspended():
                self._buffers += [(b, b.clone()) for b in map(torch.func.debug_unwrap, buffers)]


def _rng_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _set_rng_state(device: torch.device, state: Tensor) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)
