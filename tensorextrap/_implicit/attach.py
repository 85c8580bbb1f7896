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
from .._state import Layout
from .eager import uncompiled, untraced
from .gradients import Implicit, Unrolled
from .newton import Chain, NewtonStep, Pinned, Refusal
from .watch import Sources, Watch, refusing_tangents, requires_grad

_TRANSFORMED = (
    "fixed_point cannot run inside a torch.func transform; use batch_dims in place of vmap, "
    "and torch.autograd.grad or torch.autograd.functional for derivatives"
)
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


def solve(
    f: Callable[[Any], Any], x0: Any, options: Options, backward: Implicit | Unrolled
) -> Solution[Any]:
    if options.check_every is not None and torch.compiler.is_compiling():
        # Each look at the stopping test would break the graph, and each piece be compiled anew.
        return untraced(solve, f, x0, options, backward)
    if options.args:
        unbound, args = f, options.args
        f, options = lambda x: unbound(x, *args), options._replace(args=())
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(_TRANSFORMED)
    if forward_ad._current_level >= 0:
        f, options = _wrapped(refusing_tangents, f, options)
    if not torch.is_grad_enabled():
        return iterate(f, x0, options)
    watch = Watch(keep_witness=options.group is not None)
    watched, watched_options = _wrapped(watch.around, f, options)
    with torch.enable_grad():
        solution = iterate(watched, x0, watched_options)
    return uncompiled(_attach, f, solution, options, backward, watch) if watch.found else solution


def _wrapped(wrap: Callable[[Any], Any], f: Any, options: Options) -> tuple[Any, Options]:
    if options.project is None:
        return wrap(f), options
    return wrap(f), options._replace(project=wrap(options.project))


def _attach(
    f: Any, solution: Solution[Any], options: Options, backward: Implicit | Unrolled, watch: Watch
) -> Solution[Any]:
    layout = Layout(solution.x, options.batch_dims)
    if any(leaf.kind is not Tensor for leaf in layout.leaves):
        raise TypeError(_NOT_TENSORS)
    x = layout.flatten(solution.x)
    if options.group is not None:
        refusal = Refusal.apply(_SHARDED, *watch.witness)
        return replace(solution, x=layout.unpack(Pinned.apply(x, x + refusal)))
    torch.clear_autocast_cache()  # weights that were cast during the iteration have no graph
    recorder = _Recorder(f, layout, options, watch)
    if isinstance(backward, Implicit):
        x = _implicit(recorder, x, backward)
    else:
        x = _unrolled(recorder, x, backward)
    if layout.shards and x.requires_grad and torch.__version__ < "2.13":
        x.register_hook(_refuse_a_graph)
    if requires_grad(recorder.aux):
        recorder.call(x)  # so that aux also depends on the parameters through the solution
    evals = solution.evals + recorder.evals
    return replace(solution, x=layout.unpack(x), aux=recorder.aux, evals=evals)


def _refuse_a_graph(_: Tensor) -> None:
    """Older releases drop part of the graph of a DTensor's gradient, without an error."""
    if torch.is_grad_enabled():
        raise RuntimeError("second derivatives of a DTensor state need torch 2.13 or later")


class _Recorder:
    """The map on packed states. The projection is part of it, as it may pin the solution down."""

    def __init__(self, f: Any, layout: Layout, options: Options, watch: Watch) -> None:
        self.f, self.layout, self.options, self.watch = f, layout, options, watch
        self.evals, self.eps = 0, layout.eps
        self.aux: Any = None

    def call(self, x: Tensor) -> Tensor:
        return self._image(self.layout.unpack(x.clone()))

    def trace(self, x: Tensor) -> tuple[Tensor, Sources]:
        own = x.clone()  # the map may work in place
        entry, state = own.grad_fn, self.layout.unpack(own)
        image = self._image(state)
        return image, self.watch.sources(state, image, entry)

    def _image(self, state: Any) -> Tensor:
        self.evals += 1
        try:
            image = self.f(state)
        except RuntimeError as error:
            error.add_note(
                "fixed_point was recording f, whose output requires grad; "
                "solve under torch.no_grad() if no derivative is wanted"
            )
            raise
        if self.options.has_aux:
            image, self.aux = image
        self.eps = self.layout.precision_of(image)
        if self.options.project is not None:
            image = self.options.project(self.layout.unpack(self.layout.flatten(image).clone()))
        return self.layout.flatten(image).clone()  # the map may reuse its output buffer


def _implicit(recorder: _Recorder, solution: Tensor, backward: Implicit) -> Tensor:
    x = solution.detach().requires_grad_()
    image, sources = recorder.trace(x)
    if not sources.others:
        return solution
    if not (sources.state or sources.copies) and _feels_a_nudge(recorder, solution, image):
        return Pinned.apply(solution, solution + Refusal.apply(_HIDDEN, image))
    order = 1 if sources.copies else backward.order
    beyond = f"derivatives of fixed_point past order {order} need backward=Implicit(order=...)"
    chain = Chain(
        recorder.layout,
        backward._options(recorder.options, recorder.eps),
        order,
        _DETACHED if sources.copies else beyond,
        backward.report,
        [part for part, _ in sources.copies],
    )
    x = NewtonStep.apply(chain, 1, image, x, *(copy for _, copy in sources.copies))
    for level in range(2, order + 1):
        x = NewtonStep.apply(chain, level, recorder.call(x), x)
    return x


def _feels_a_nudge(recorder: _Recorder, x: Tensor, image: Tensor) -> bool:
    """Tell a map that is locally constant, as that of k-means is, from one that hides x."""
    pattern = torch.arange(x.numel(), device=x.device).view(x.shape).cos()
    size = x.abs() + x.abs().nanmean()
    nudge = recorder.eps**0.75 * size.where(size > 0, 1) * pattern
    aux = recorder.aux
    change = recorder.call(x + nudge).detach() - image.detach()
    recorder.aux = aux
    return recorder.layout.shards.any(bool((change.abs() > 0).any()), x.device)


def _unrolled(recorder: _Recorder, solution: Tensor, backward: Unrolled) -> Tensor:
    image = recorder.call(solution)
    aux = recorder.aux
    x = solution.lerp(image, backward.damping)
    for _ in range(backward.steps - 1):
        x = x.lerp(recorder.call(x), backward.damping)
    if not requires_grad(recorder.aux):
        recorder.aux = aux  # the steps have left the solution, to which aux must belong
    return Pinned.apply(solution, x)
