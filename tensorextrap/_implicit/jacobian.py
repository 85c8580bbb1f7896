"""Linear solves with the Jacobian of the map at its solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._kernels import Verdict
from .._leaves import outline_of, parts_of, rebuild
from .._options import Options
from .._outcome import report
from .._solution import Solution
from .._state import Layout
from .transforms import Transforms, suspended
from .watch import ancestors

Product = Callable[[Tensor], Tensor]
Reporter = Callable[[Solution[Any]], object]

INEXACT = (
    "the derivative of the solution is inexact, since its backward solve, whose options are "
    "backward=Implicit(...), has "
)
_ONCE_ONLY = (
    "forward-mode and second derivatives of a solution differentiate the backward pass of the "
    "map, which uses a function that is marked once_differentiable"
)


def reciprocal(scale: Any) -> Any:
    """The typical size of a gradient, given that of the state."""
    if scale is None:
        return None
    outline = outline_of(scale)
    return rebuild(outline, iter([1 / part for part in parts_of(scale, outline, "scale")]))


@dataclass
class Jacobian:
    """J, as the graph of one call of the map on unwrapped tensors."""

    layout: Layout
    options: Options  # of the linear solves
    image: Tensor
    x: Tensor
    copies: Sequence[tuple[int, Tensor]]  # the map's detached copies of x, by the part copied

    def solve(self, g: Tensor, transposed: bool, reporter: Reporter | None) -> Tensor:
        """The u with u = g + Ju, or with 0 = g + Ju for a root. `g` may be under a vmap."""
        layout, options = self.layout, self.options._replace(on_failure="ignore")
        product: Product
        if transposed:
            product, options = self._vjp, options._replace(scale=reciprocal(options.scale))
        else:
            with suspended():
                product = self._jvp()
        # An overflow in g is routine under a GradScaler: it is passed on, and is not our failure.
        finite = g.isfinite()
        g = g.where(finite, 0)
        transforms = Transforms()
        solution = transforms.iterate(
            lambda u: layout.unpack(g + product(layout.flatten(u))),
            layout.unpack(torch.zeros_like(g) if options.root else g),
            options,
        )
        with suspended():
            if reporter is not None:
                reporter(solution)
            if options.check_every:
                report(solution, self.options.on_failure, INEXACT)
        u, verdicts = layout.pack(transforms.wrap(solution.x)), transforms.wrap(solution._verdicts)
        valid = finite.reshape(u.shape) & (verdicts.reshape(-1, 1) != Verdict.NOT_FINITE)
        return u.where(valid, torch.nan).reshape(layout.flat_shape)

    def _vjp(self, u: Tensor) -> Tensor:
        if not self.image.requires_grad:
            return torch.zeros_like(u)
        direct, *copied = torch.autograd.grad(
            self.image,
            [self.x, *(copy for _, copy in self.copies)],
            u,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            materialize_grads=True,
        )
        if not copied:
            return direct
        layout = self.layout
        parts = parts_of(layout.unpack(direct), layout.outline, "the gradient")
        for (i, _), grad in zip(self.copies, copied, strict=True):
            parts[i] = parts[i] + grad.reshape(parts[i].shape)
        return layout.flatten(rebuild(layout.outline, iter(parts)))

    def _jvp(self) -> Product:
        """Jv is the gradient of vᵀ(Jᵀu) with respect to u."""
        with torch.inference_mode(False), torch.enable_grad():
            u = torch.zeros_like(self.image, requires_grad=True)
            pulled = self._vjp(u)
        if not pulled.requires_grad:
            return torch.zeros_like
        # Such a node is cut off from u, so autograd would leave its share out without a word.
        if any(node.name() == "torch::autograd::Error" for node in ancestors(pulled)):
            raise NotImplementedError(_ONCE_ONLY)
        return lambda v: torch.autograd.grad(pulled, u, v, True, materialize_grads=True)[0]
