"""Hutchinson's estimate of the size of a Jacobian, in a form that can be differentiated."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._toolkit import Layout


def squared_jacobian(f: Callable[[Any], Any], z: Any, probes: int, recurrent: bool) -> Tensor:
    """‖∂f/∂z‖²_F for each entry of z, as the mean of ‖Jᵀs‖² over vectors s of random signs."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError("jacobian_penalty needs autograd, which inference_mode turns off")
    layout = Layout(z, real=True, name="z")
    point = layout.flatten(z, "z")
    with _twice_differentiable(recurrent):
        pull_back = _vjp(lambda x: layout.flatten(f(layout.unpack(x.clone()))), point)
    rows = (pull_back(2 * torch.randint_like(point, 2) - 1)[0] for _ in range(probes))
    return torch.stack([row.square().mean() for row in rows]).mean()


def _vjp(f: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[Tensor], tuple[Tensor, ...]]:
    # Only this works inside a transform, but it refuses checkpoints and custom functions.
    if torch._C._are_functorch_transforms_active():
        return torch.func.vjp(f, x)[1]
    training = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        image = f(x)
    return lambda u: torch.autograd.grad(image, x, u, True, training, materialize_grads=True)


@contextmanager
def _twice_differentiable(recurrent: bool) -> Iterator[None]:
    """The fused kernels of attention and of cuDNN's recurrent layers have one derivative only."""
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if recurrent:
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        yield
