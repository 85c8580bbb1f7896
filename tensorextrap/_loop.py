"""The one loop that calls the map. It records no gradients of its own."""

import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._kernels import Verdict
from ._options import Options
from ._outcome import ConvergenceError, ConvergenceWarning
from ._solution import Progress, Solution, Status
from ._state import Layout
from ._stepper import Stepper, check_memory

_OUTPUT = "the output of f"


def iterate(f: Callable[[Any], Any], x0: Any, options: Options) -> Solution[Any]:
    """Solve x = f(x), calling `f` in the caller's grad mode."""
    layout = Layout(x0, options.batch_dims, options.group, real=options.method._real)
    check_memory(options.method, layout)
    evaluate = _WithAux(f) if options.has_aux else f
    stepper, fx = _begin(evaluate, x0, layout, options)
    window, check_every = stepper.window, options.check_every
    # The auxiliary output must belong to the returned point, which may take a call of its own.
    budget = max(options.max_evals - 1, 1) if options.has_aux else options.max_evals
    observed = options.callback is not None or options.progress or options.history
    observer = _Observer(stepper, options) if observed else None
    try:
        while True:
            x = stepper.step(fx)
            del fx  # neither it nor x may outlive its use: they count towards peak memory
            if observer is not None and observer.notify():
                break
            evals = window.steps
            if evals >= budget or (check_every and evals % check_every == 0 and window.finished()):
                break
            fx = layout.flatten(evaluate(layout.unpack(x)), _OUTPUT)
            del x
    finally:
        if observer is not None:
            observer.close()
    del x

    succeeded = check_every is not None and window.all_converged()
    evals = window.steps
    if options.has_aux and not succeeded and evals < options.max_evals:
        evaluate(_best_point(stepper))
        evals += 1
        if observer is not None:
            observer.log(window.field("best"))
    stopped = observer is not None and observer.stopped
    verdicts = window.field("verdict").clone()
    solution = Solution(
        x=_best_point(stepper),
        residual=_report(window.field("best"), layout),
        converged=layout.per_sample(verdicts == Verdict.CONVERGED),
        evals=evals,
        history=observer.history() if observer is not None else None,
        aux=evaluate.aux if isinstance(evaluate, _WithAux) else None,
        _verdicts=verdicts.view(layout.batch_shape),
        _unfinished=Status.STOPPED if stopped else Status.MAX_EVALS,
    )
    if check_every is not None and not succeeded and options.on_failure != "ignore":
        _complain(solution, options.on_failure)
    return solution


def _begin(
    evaluate: Callable[[Any], Any], x0: Any, layout: Layout, options: Options
) -> tuple[Stepper, Tensor]:
    """Make the first evaluation, whose precision sets the default tolerance."""
    x = layout.flatten(x0, "x0").detach()
    if options.project is not None:
        x = layout.flatten(options.project(layout.unpack(x.clone())), "the output of project")
        x = layout.flatten(layout.unpack(x)).detach().clone()
    image = evaluate(layout.unpack(x.clone()))
    fx = layout.flatten(image, _OUTPUT)
    layout.eps = layout.precision_of(image)
    if options.objective is not None:
        fx = fx.clone()  # the objective may call f, which may reuse its output buffer
    stepper = Stepper(
        options.method,
        layout,
        x,
        options.stopping(layout.eps),
        warmup=options.warmup,
        project=options.project,
        objective=options.objective,
    )
    return stepper, fx


def _best_point(stepper: Stepper) -> Any:
    return stepper.layout.unpack(stepper.window.best.clone(memory_format=torch.contiguous_format))


def _report(residuals: Tensor, layout: Layout) -> Any:
    dtype = torch.float32 if layout.dtype in (torch.float32, torch.complex64) else torch.float64
    return layout.per_sample(residuals.to(dtype, copy=True))


class _WithAux:
    """A map that returns (state, aux), as one that returns the state and remembers aux."""

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self.f = f
        self.aux: Any = None

    def __call__(self, x: Any) -> Any:
        output = self.f(x)
        if not isinstance(output, (tuple, list)) or len(output) != 2:
            raise TypeError(
                f"with has_aux, f must return (state, aux), not {type(output).__name__}"
            )
        image, self.aux = output
        return image


class _Observer:
    """The history, the progress bar and the callback."""

    def __init__(self, stepper: Stepper, options: Options) -> None:
        self.stepper, self.callback = stepper, options.callback
        self.residuals: list[Tensor] | None = [] if options.history else None
        self.stopped = False
        self.bar = None
        if options.progress:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=options.max_evals, unit="eval")

    def notify(self) -> bool:
        """Report the latest evaluation, and say whether the callback wants to stop."""
        window, layout = self.stepper.window, self.stepper.layout
        self.log(window.field("latest"))
        if self.bar is not None:
            worst = float(window.field("best").max()) if layout.batch else 0.0
            self.bar.set_postfix_str(f"residual {worst:.1e}", refresh=False)
            self.bar.update()
        if self.callback is not None:
            residual = _report(window.field("best"), layout)
            wish = self.callback(Progress(_best_point(self.stepper), residual, window.steps))
            self.stopped = layout.shards.any(bool(wish), layout.device)
        return self.stopped

    def log(self, residual: Tensor) -> None:
        if self.residuals is not None:
            self.residuals.append(residual.clone())

    def history(self) -> Any:
        if self.residuals is None:
            return None
        return _report(torch.stack(self.residuals), self.stepper.layout)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _complain(solution: Solution[Any], on_failure: str) -> None:
    if (
        solution._unfinished is Status.STOPPED
        and not (solution._verdicts > Verdict.CONVERGED).any()
    ):
        return  # the user asked for this
    if on_failure == "raise":
        raise ConvergenceError(solution.message, solution)
    warnings.warn(solution.message, ConvergenceWarning, stacklevel=caller_level())


def caller_level() -> int:
    """The `stacklevel` that blames a warning on the first caller outside this package and torch."""
    ours = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    return level
