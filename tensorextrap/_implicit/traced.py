"""A solve inside one graph, for `torch.compile(fullgraph=True)` and `torch.export`.

The map is traced once, as the body of a `torch.while_loop`, so the size of the graph does not
depend on `max_evals`. Between its calls, an operator resumes the same loop that runs eagerly.
"""

from __future__ import annotations  # which the compiler would otherwise have to evaluate

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .._kernels import Verdict
from .._leaves import outline_of, parts_of, rebuild
from .._options import Options
from .._solution import Solution, Status
from .gradients import Implicit, Unrolled
from .jacobian import INEXACT, reciprocal
from .nested import requires_grad
from .operators import FINISHED, NEW, blank_summary, describe

Parts = list[Tensor]
_NEEDING_PYTHON = ("project", "objective", "callback", "history", "group", "recycle")


def solve(
    f: Callable[[Any], Any], x0: Any, options: Options, backward: Implicit | Unrolled
) -> Solution[Any]:
    outline = outline_of(x0)
    start = parts_of(x0, outline, "x0")
    _check(start, options, backward)

    def call(parts: Sequence[Tensor]) -> tuple[Parts, Any]:
        output = f(rebuild(outline, iter([part.clone() for part in parts])))  # f may work in place
        image, aux = output if options.has_aux else (output, None)
        return parts_of(image, outline, "the output of f"), aux

    loop_options = options._replace(has_aux=False)
    x, evals, residual, verdicts = _iterate(lambda x: call(x)[0], start, outline, loop_options, "")
    exporting = torch.compiler.is_exporting()
    if exporting or torch.is_grad_enabled():
        images = call(x)[0]
        eps = max([torch.finfo(part.dtype).eps for part in x + images])

        def g(parts: Sequence[Tensor]) -> Parts:
            return [image.to(part.dtype) for image, part in zip(call(parts)[0], parts, strict=True)]

        images = [image.to(part.dtype) for image, part in zip(images, x, strict=True)]
        if exporting:  # which keeps no custom backward pass
            refusing = torch.ops.tensorextrap.without_gradient
            x = [refusing(part, image) for part, image in zip(x, images, strict=True)]
        elif requires_grad(images) and isinstance(backward, Implicit):
            x = list(_Adjoint.apply(g, outline, backward._options(options, eps), *x, *images))
        elif requires_grad(images) and isinstance(backward, Unrolled):
            x = _unrolled(g, x, images, backward)
    double = any(part.dtype in (torch.float64, torch.complex128) for part in x)
    return Solution(
        x=rebuild(outline, iter(x)),
        residual=residual if double else residual.float(),
        converged=verdicts == Verdict.CONVERGED,
        evals=evals,  # type: ignore[arg-type]
        history=None,
        aux=call(x)[1] if options.has_aux else None,
        _verdicts=verdicts,
        _unfinished=Status.MAX_EVALS,
    )


def python_options(options: Options) -> list[str]:
    """The options that were given and cannot be handed to an operator."""
    given = [name for name in _NEEDING_PYTHON if getattr(options, name) not in (None, False)]
    return given + ["damping"] * callable(getattr(options.method, "damping", None))


def _check(start: list[Any], options: Options, backward: Implicit | Unrolled) -> None:
    if not all(isinstance(part, Tensor) for part in start):
        raise TypeError("a solve in a compiled or exported graph must start from tensors")
    given = python_options(options)
    if isinstance(backward, Implicit) and backward.report is not None:
        given.append("report")
    if given:
        raise ValueError(
            f"{given[0]}= needs Python during the solve, so it cannot be exported or compiled "
            "with fullgraph=True; leave it out, or compile without fullgraph"
        )


def _iterate(
    f: Callable[[Sequence[Tensor]], Parts],
    start: Sequence[Tensor],
    outline: Any,
    options: Options,
    context: str,
) -> tuple[Parts, Tensor, Tensor, Tensor]:
    """The solution, the number of evaluations, the residuals and the verdicts."""
    description, constants = describe(outline, options, context)

    def running(*carried: Tensor) -> Tensor:
        return carried[0] != FINISHED

    def step(*carried: Tensor) -> tuple[Tensor, ...]:
        images = [image.detach() for image in f(carried[4:])]
        resume = torch.ops.tensorextrap.resume_solve
        return tuple(resume(list(carried), images, description, constants))

    ticket = torch.full((), NEW, dtype=torch.int64, device="cpu")
    parts = [part.detach().clone(memory_format=torch.contiguous_format) for part in start]
    carried = (ticket, *blank_summary(parts[0], options.batch_dims), *parts)
    with torch.no_grad():
        _, evals, residual, verdicts, *x = torch.while_loop(running, step, carried)
    return x, evals, residual, verdicts


class _Adjoint(Function):
    """The solution x, given x and f(x), with the gradient of the implicit function theorem."""

    @staticmethod
    def forward(ctx: Any, f: Any, outline: Any, options: Options, *both: Tensor) -> Any:
        x = both[: len(both) // 2]
        ctx.f, ctx.outline, ctx.options = f, outline, options
        ctx.save_for_backward(*x)
        return tuple([part.clone() for part in x])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        f, x = ctx.f, list(ctx.saved_tensors)
        options = ctx.options._replace(scale=reciprocal(ctx.options.scale))
        # As in an eager solve, an overflow in a gradient is passed on without a complaint.
        g = [grad.where(grad.isfinite(), 0) for grad in grads]

        def adjoint(u: Sequence[Tensor]) -> Parts:
            # This repeats f at each step, since a graph of autograd cannot enter a traced loop.
            (pulled,) = torch.func.vjp(f, x)[1](list(u))
            return [a + b for a, b in zip(g, pulled, strict=True)]

        # Dynamo names a tensor after its variable, and fails if the map reads one of that name.
        start = [(0 if options.root else 1) * _finite_gradient for _finite_gradient in g]
        u, _, _, verdicts = _iterate(adjoint, start, ctx.outline, options, INEXACT)
        results = []
        for part, grad in zip(u, grads, strict=True):
            by_sample = verdicts.reshape(verdicts.shape + (1,) * (part.ndim - verdicts.ndim))
            valid = grad.isfinite() & (by_sample != Verdict.NOT_FINITE)
            results.append(part.where(valid, torch.nan))
        return None, None, None, *[None for _ in x], *results


def _unrolled(f: Callable[[Parts], Parts], x: Parts, images: Parts, backward: Unrolled) -> Parts:
    moved = x
    for step in range(backward.steps):
        images = f(moved) if step else images
        moved = [a.lerp(b, backward.damping) for a, b in zip(moved, images, strict=True)]
    return [part + (end - end.detach()) for part, end in zip(x, moved, strict=True)]
