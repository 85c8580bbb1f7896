"""The one loop that calls the map. It records no gradients of its own."""

from collections.abc import Callable, Generator
from typing import Any

from torch import Tensor

from ._coupled import CoupledStepper
from ._kernels import Verdict
from ._observer import Observer
from ._options import Options
from ._outcome import report
from ._solution import Solution, Status
from ._state import Layout
from ._stepper import Stepper, plan


def iterate(f: Callable[[Any], Any], x0: Any, options: Options) -> Solution[Any]:
    """Solve x = f(x), calling `f` in the caller's grad mode."""
    points, output = iteration(x0, options), None
    try:
        while True:
            try:
                x = points.send(output)
            except StopIteration as end:
                return end.value
            del output  # neither it nor x may outlive its use: they count towards peak memory
            output = f(x)
            del x
    finally:
        points.close()


def iteration(x0: Any, options: Options) -> Generator[Any, Any, Solution[Any]]:
    """The solve itself. It yields each point to evaluate, and is sent the function's output."""
    real = options.method._real or options.root
    layout = Layout(x0, options.batch_dims, options.group, real=real, scale=options.scale)
    mixing, reader = plan(options, layout), _Reader(layout, options)
    x = _feasible_start(x0, layout, options)
    fx = reader.first((yield reader.argument(x.clone())))
    stepper = Stepper(options, layout, x, mixing, options.stopping(layout.eps))
    window, check_every = stepper.window, options.check_every
    as_it_is = layout.is_bare  # a step gives such a state in its own shape
    advance: Callable[[Tensor], Tensor] = stepper.step if stepper.has_work else window.step
    read = reader.read if options.has_aux else layout.flatten
    unfinished = Status.MAX_EVALS
    # The auxiliary output must belong to the returned point, which may take a call of its own.
    budget = max(options.max_evals - 1, 1) if options.has_aux else options.max_evals
    observed = options.callback is not None or options.progress or options.history
    observer = Observer(stepper, options) if observed else None
    del x
    try:
        while True:
            x = advance(fx)
            del fx
            if (observer is not None and observer.notify()) or window.steps >= budget:
                break
            if check_every and window.steps % check_every == 0:
                verdict = window.least_verdict()
                if verdict > Verdict.RUNNING:
                    break
                if verdict == Verdict.COUPLED:
                    advance, unfinished = CoupledStepper(stepper, options, x).step, Status.COUPLED
                    as_it_is = False
            fx = read((yield x if as_it_is else reader.argument(x)), reader.name)
            del x
    finally:
        if observer is not None:
            observer.close()
    del x

    if options.recycle is not None:
        options.recycle._pairs()  # which lets go of the window
    succeeded, evals = check_every is not None and window.all_converged(), window.steps
    if options.has_aux and not succeeded and evals < options.max_evals:
        read((yield reader.argument(window.best.clone())), reader.name)
        evals += 1
        if observer is not None:
            observer.log(window.field("best"))
    stopped = observer is not None and observer.stopped
    verdicts, converged, residuals = window.outcome(layout.real_dtype)
    solution = Solution(
        x=reader.argument(window.best.clone()),
        residual=layout.per_sample(residuals),
        converged=layout.per_sample(converged),
        evals=evals,
        history=observer.history() if observer is not None else None,
        aux=reader.aux,
        _verdicts=verdicts if options.batch_dims == 1 else verdicts.view(layout.batch_shape),
        _unfinished=Status.STOPPED if stopped else unfinished,
    )
    # A stop that the user asked for is no failure.
    if check_every and not succeeded and (not stopped or (verdicts > Verdict.CONVERGED).any()):
        report(solution, options.on_failure)
    return solution


def _feasible_start(x0: Any, layout: Layout, options: Options) -> Tensor:
    x = layout.flatten(x0, "x0").detach()
    if options.project is None:
        return x
    x = layout.flatten(options.project(layout.unpack(x.clone())), "the output of project")
    return layout.flatten(layout.unpack(x)).detach().clone()


class _Reader:
    """The function's side of the loop: what it is given, and what it returns."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self.layout, self.options = layout, options
        self.name = "the output of F" if options.root else "the output of f"
        self.aux: Any = None

    def argument(self, x: Tensor) -> Any:
        state, project = self.layout.unpack(x), self.options.project
        # Scaling rounds, which could push a point on the boundary just outside.
        return state if project is None or self.layout.scale is None else project(state)

    def read(self, output: Any, name: str) -> Tensor:
        return self.layout.flatten(self._image(output), name)

    def first(self, output: Any) -> Tensor:
        """The first output also sets the precision, and with it the default tolerance."""
        image = self._image(output)
        fx = self.layout.flatten(image, self.name)
        self.layout.eps = self.layout.precision_of(image)
        # The objective may call f, which may reuse its output buffer.
        return fx if self.options.objective is None else fx.clone()

    def _image(self, output: Any) -> Any:
        if not self.options.has_aux:
            return output
        if not isinstance(output, (tuple, list)) or len(output) != 2:
            raise TypeError(
                f"with has_aux, f must return (state, aux), not {type(output).__name__}"
            )
        image, self.aux = output
        return image
