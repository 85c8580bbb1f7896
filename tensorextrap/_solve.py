"""`fixed_point`, the main entry point."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Protocol

from ._implicit import Implicit, Unrolled, resolve_backward, solve
from ._methods import Method, resolve
from ._options import Options
from ._solution import Progress, Solution, State

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Operator(Protocol[State]):
    """Any callable from a state to a state of the same structure, an `nn.Module` included."""

    def __call__(self, x: State, /) -> State: ...


def fixed_point(
    f: Operator[State] | Callable[[State], tuple[State, Any]],
    x0: State,
    method: str | Method = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    max_evals: int = 1000,
    batch_dims: int = 0,
    *,
    relative_to: Literal["value", "first"] = "value",
    project: Callable[[State], State] | None = None,
    objective: Callable[[State], Any] | None = None,
    warmup: int = 0,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
    history: bool = False,
    has_aux: bool = False,
    on_failure: Literal["warn", "raise", "ignore"] = "warn",
    check_every: int | None = 1,
    group: "ProcessGroup | None" = None,
    backward: str | Implicit | Unrolled = "implicit",
    args: tuple[Any, ...] = (),
) -> Solution[State]:
    """Find x with ‖f(x) − x‖₂ ≤ atol + rtol · ‖f(x)‖₂, starting from `x0`.

    In grad mode the solution is differentiable with respect to every tensor that `f` reads. If
    one of them requires grad, `f` is called a few more times at the solution, with a graph;
    `evals` counts those calls and `max_evals` does not.

    Args:
        f: The map. It may work in place or reuse its output buffer.
        x0: A tensor, a NumPy array, a number, or a tuple, list or dict of them.
        method: A name such as "anderson" or "rre", or an object such as `Anderson(depth=10)`.
        rtol: By default 1e-10 in double precision, 1e-5 in single and two roundings in half.
        atol: The absolute part of the tolerance.
        max_evals: The most calls of `f` in the iteration.
        batch_dims: How many leading axes index independent problems.
        relative_to: With "first", `rtol` multiplies the first residual instead of ‖f(x)‖.
        project: Moves each point into the feasible set before `f` sees it.
        objective: Gives one value for each sample. An extrapolation that raises it is not taken.
        warmup: Plain steps before the first extrapolation.
        callback: Is shown a `Progress` after each evaluation, and returns true to stop.
        progress: Show a progress bar.
        history: Keep the residual of every evaluation.
        has_aux: `f` returns `(state, aux)`, and the solution has the `aux` of its point.
        on_failure: What to do if a sample does not converge.
        check_every: Evaluations between looks at the stopping test, which waits for a GPU.
            With None the solve never looks: it makes `max_evals` calls and does not warn.
        group: The ranks that each hold one shard of every sample.
        backward: "implicit" or `Implicit(...)` for exact derivatives; "jacobian-free",
            "unrolled" or `Unrolled(...)` for cheap inexact ones.
    """
    if not callable(f):
        raise TypeError(f"f must be callable, not {type(f).__name__}; see tensorextrap.operators")
    options = Options(
        resolve(method),
        rtol,
        atol,
        max_evals,
        batch_dims,
        relative_to,
        project,
        objective,
        warmup,
        callback,
        progress,
        history,
        has_aux,
        on_failure,
        check_every,
        group,
        args,
    )
    options.check()
    return solve(f, x0, options, resolve_backward(backward))
