"""A solve that records nothing, and then the few recorded calls that make it differentiable."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._loop import iterate
from .._options import Options
from .._solution import Solution
from . import traced
from .eager import needs_one_graph, uncompiled, untraced
from .gradients import Implicit, Unrolled
from .jacobian import Jacobian
from .nested import requires_grad, tensors_in
from .newton import Newton, Pinned, Refusal
from .recording import Recorder
from .transforms import Transforms, suspended
from .watch import Sources, Watch

_NOT_TENSORS = (
    "the output of f requires grad, which NumPy arrays and numbers cannot carry; "
    "start from tensors, or solve under torch.no_grad()"
)
_SHARDED = (
    "fixed_point has no derivative with group=, since autograd does not see what f sends "
    "between ranks; use a DTensor state, or solve under torch.no_grad()"
)
_HIDDEN = (
    "f depends on x in a way that autograd cannot see (through detach, no_grad or NumPy), so "
    'the implicit gradient would be wrong; backward="jacobian-free" does without that dependence'
)
_DETACHED = (
    "f detaches its argument, which leaves fixed_point with first derivatives only; "
    "write x.requires_grad_() in place of x.detach().requires_grad_()"
)
_REPLAYED = (
    "a solve cannot be recorded by torch.jit.trace, make_fx or torch.func.linearize, since its "
    "steps depend on its input; use torch.export.export, torch.compile or torch.func.jvp"
)
_NO_PLAIN_STEPS = 'a root has no plain steps to unroll, so it needs backward="implicit"'


def solve(
    f: Callable[..., Any], x0: Any, options: Options, backward: Implicit | Unrolled
) -> Solution[Any]:
    if options.root and isinstance(backward, Unrolled):
        raise ValueError(_NO_PLAIN_STEPS)
    if options.args:
        unbound, args = f, options.args
        f, options = lambda x: unbound(x, *args), options._replace(args=())
    if torch.compiler.is_compiling():
        if not needs_one_graph():
            # Each look at the stopping test would break the graph, and each piece be compiled anew.
            return untraced(solve, f, x0, options, backward)
        # A fixed count with hooks in Python is unrolled instead, at one node for each step.
        if options.check_every is not None or not traced.python_options(options):
            return traced.solve(f, x0, options, backward)
    if options.check_every is not None and (torch.jit.is_tracing() or _in_make_fx()):
        raise NotImplementedError(_REPLAYED)
    if not (torch.is_grad_enabled() or Transforms.any()):
        return iterate(f, x0, options)
    transforms = Transforms()
    watch = Watch(options.group is not None, transforms.tangents)
    with watch.iteration():
        solution = transforms.wrap_solution(transforms.iterate(f, x0, options, watch.around))
    if not (watch.found or (transforms.derivatives and watch.saw_tensors)):
        return solution
    return uncompiled(_attach, f, solution, options, backward, watch, transforms)


def _in_make_fx() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def _attach(
    f: Callable[[Any], Any],
    solution: Solution[Any],
    options: Options,
    backward: Implicit | Unrolled,
    watch: Watch,
    transforms: Transforms,
) -> Solution[Any]:
    recorder = Recorder(f, solution.x, options)
    layout = recorder.layout
    if any(leaf.kind is not Tensor for leaf in layout.leaves):
        raise TypeError(_NOT_TENSORS)
    x = layout.flatten(solution.x)
    if options.group is not None:
        if transforms.derivatives:
            raise NotImplementedError(_SHARDED)
        refusal = Refusal.apply(_SHARDED, *watch.witness)
        return replace(solution, x=layout.unpack(Pinned.apply(x, x + refusal)))
    if isinstance(backward, Implicit):
        x = _implicit(recorder, x, backward, watch, transforms)
    else:
        x = _unrolled(recorder, x, backward)
    if layout.shards and x.requires_grad and torch.__version__ < "2.13":
        x.register_hook(_refuse_a_graph)
    if _has_derivatives(recorder.aux):
        recorder.call(x)  # so that aux also depends on the parameters through the solution
    evals = solution.evals + recorder.evals
    return replace(solution, x=layout.unpack(x), aux=recorder.aux, evals=evals)


def _has_derivatives(aux: Any) -> bool:
    if Transforms.any():  # which hide tangents, and what requires grad beneath them
        return any(tensor.is_floating_point() or tensor.is_complex() for tensor in tensors_in(aux))
    return requires_grad(aux)


def _refuse_a_graph(_: Tensor) -> None:
    """Older releases drop part of the graph of a DTensor's gradient, without an error."""
    if torch.is_grad_enabled():
        raise RuntimeError("second derivatives of a DTensor state need torch 2.13 or later")


def _implicit(
    recorder: Recorder, x: Tensor, backward: Implicit, watch: Watch, transforms: Transforms
) -> Tensor:
    if Transforms.any():
        # J has to outlive the transforms, so it is recorded beneath them, in a call of its own.
        image, state = recorder.call(x), recorder.layout.unpack(x)
        with suspended(), torch.inference_mode(False), torch.enable_grad():
            f, state, options = transforms.beneath(recorder.f, state, recorder.options, True)
            bare = Recorder(f, state, options)
            with forward_ad._set_fwd_grad_enabled(False):
                point = bare.layout.flatten(state).clone()
                jacobian, sources = _linearize(bare, point, backward, watch)
        recorder.evals += bare.evals
    else:
        jacobian, sources = _linearize(recorder, x, backward, watch)
        image = jacobian.image
        if not sources.others:
            return x

    order = max(backward.order, transforms.derivatives + watch.found)
    beyond = f"derivatives of fixed_point past order {order} need backward=Implicit(order=...)"
    if sources.copies:
        order, beyond = 1, _DETACHED
    elif not sources.state:
        order, beyond = 0, _HIDDEN

    def residual(x: Tensor, image: Tensor) -> Tensor:
        return image if recorder.options.root else image - x

    newton = Newton(jacobian, order, beyond, backward.report, x.ndim)
    return newton.steps(x, residual(x, image), lambda x: residual(x, recorder.call(x)))


def _linearize(
    recorder: Recorder, solution: Tensor, backward: Implicit, watch: Watch
) -> tuple[Jacobian, Sources]:
    x, unsure = solution.detach().requires_grad_(), watch.is_new
    image, sources = recorder.trace(x, watch)
    if unsure and sources.copies:
        image, sources = recorder.trace(x, watch)
    if not (sources.state or sources.copies or recorder.feels_a_nudge(solution, image)):
        sources = sources._replace(state=True)  # J is zero, and rightly so
    options = backward._options(recorder.options, recorder.eps)
    return Jacobian(recorder.layout, options, image, x, sources.copies), sources


def _unrolled(recorder: Recorder, solution: Tensor, backward: Unrolled) -> Tensor:
    image = recorder.call(solution)
    aux = recorder.aux
    x = solution.lerp(image, backward.damping)
    for _ in range(backward.steps - 1):
        x = x.lerp(recorder.call(x), backward.damping)
    if not _has_derivatives(recorder.aux):
        recorder.aux = aux  # the steps have left the solution, to which aux must belong
    return Pinned.apply(solution, x)
