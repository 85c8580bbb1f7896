"""`fixed_point` and `root`, the main entry points."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Protocol

from ._implicit import Implicit, Unrolled, resolve_backward, solve
from ._methods import Method, resolve
from ._options import Options
from ._outcome import OnFailure
from ._solution import Progress, Solution
from ._subspace import Subspace
from ._types import State

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Operator(Protocol[State]):
    """Any callable from a state to a state of the same structure, an `nn.Module` included.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> f: tx.Operator[torch.Tensor] = torch.cos
    >>> tx.fixed_point(f, torch.zeros(2)).x
    tensor([0.7391, 0.7391])
    """

    def __call__(self, x: State, /) -> State: ...


def fixed_point(
    f: Callable[..., State] | Callable[..., tuple[State, object]],
    x0: State,
    method: str | Method = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    max_evals: int = 1000,
    batch_dims: int = 0,
    *,
    args: tuple[object, ...] = (),
    scale: object = None,
    recycle: Subspace | None = None,
    relative_to: Literal["value", "first"] = "value",
    norm: float = 2,
    patience: int | None = None,
    project: Callable[[State], State] | None = None,
    objective: Callable[[State], object] | None = None,
    warmup: int = 0,
    callback: Callable[[Progress[State]], object] | None = None,
    progress: bool = False,
    history: bool = False,
    has_aux: bool = False,
    on_failure: OnFailure = "warn",
    check_every: int | None = 1,
    group: "ProcessGroup | None" = None,
    backward: str | Implicit | Unrolled = "implicit",
) -> Solution[State]:
    """Find x with ‖f(x) − x‖ ≤ atol + rtol · ‖f(x)‖, starting from `x0`.

    In grad mode the solution is differentiable with respect to every tensor that `f` reads. If
    one of them requires grad, `f` is called a few more times at the solution, with a graph.
    `evals` counts those calls and `max_evals` does not.

    Parameters
    ----------
    f : callable
        The map, called as `f(x, *args)`. It may work in place or reuse its output buffer.
    x0 : state
        A tensor, a NumPy array, a number, or a tuple, list or dict of them.
    method : str or Method
        A name such as "anderson" or "rre", or an object such as `Anderson(depth=10)`.
    rtol : float, optional
        By default 1e-10 in double precision, 1e-5 in single and twice the dtype's epsilon in half.
        The coarsest dtype in `x0` and `f(x0)` decides.
    atol : float
        The absolute part of the tolerance.
    max_evals : int
        The most calls of `f` in the iteration.
    batch_dims : int
        How many leading axes index independent problems. If the samples turn out to depend on
        each other, the solve goes on with the batch as one problem.
    args : tuple
        Further arguments of `f`.
    scale : number or state, optional
        The typical size of the entries: one number, or a structure like the state whose parts
        broadcast to the state's. The method, the stopping test and `residual` then see
        (f(x) − x) / scale and f(x) / scale.
    recycle : Subspace, optional
        Starts from what earlier solves with this space have learnt, and adds to it.
    relative_to : {"value", "first"}
        With "first", `rtol` multiplies the first residual instead of ‖f(x)‖.
    norm : {2, 1, math.inf}
        The norm of the stopping test and of the residuals that are reported.
    patience : int, optional
        Give a sample up once so many evaluations in a row have not lowered its residual by 1%.
    project : callable, optional
        Moves each point, `x0` included, into the feasible set before `f` sees it.
    objective : callable, optional
        Gives one value for each sample. An extrapolation that raises it is not taken.
    warmup : int
        Plain steps before the first extrapolation.
    callback : callable, optional
        Is shown a `Progress` after each evaluation. A true result stops the solve without a
        warning.
    progress : bool
        Show a progress bar.
    history : bool
        Keep the residual of every evaluation.
    has_aux : bool
        `f` returns `(state, aux)`, and the solution has the `aux` of its point. The last of the
        `max_evals` calls is kept for fetching it.
    on_failure : {"warn", "raise", "ignore"}
        If a sample does not converge, give a `ConvergenceWarning`, a `ConvergenceError` or neither.
    check_every : int or None
        Evaluations between looks at the stopping test, which waits for a GPU. With None the solve
        never looks: it makes `max_evals` calls and does not warn.
    group : ProcessGroup, optional
        The ranks that each hold one shard of every sample.
    backward : str, Implicit or Unrolled
        "implicit" or `Implicit(...)` for exact derivatives; "jacobian-free", "unrolled" or
        `Unrolled(...)` for cheap inexact ones.

    Returns
    -------
    Solution
        The point `x`, its `residual`, whether it `converged`, and the number of `evals`.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> solution = tx.fixed_point(torch.cos, torch.zeros(3))
    >>> solution.x, bool(solution.converged)
    (tensor([0.7391, 0.7391, 0.7391]), True)
    """
    return _run(f, x0, _options(locals()), backward)


def root(
    F: Callable[..., State] | Callable[..., tuple[State, object]],
    x0: State,
    method: str | Method = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    max_evals: int = 1000,
    batch_dims: int = 0,
    *,
    args: tuple[object, ...] = (),
    scale: object = None,
    recycle: Subspace | None = None,
    norm: float = 2,
    patience: int | None = None,
    project: Callable[[State], State] | None = None,
    objective: Callable[[State], object] | None = None,
    warmup: int = 0,
    callback: Callable[[Progress[State]], object] | None = None,
    progress: bool = False,
    history: bool = False,
    has_aux: bool = False,
    on_failure: OnFailure = "warn",
    check_every: int | None = 1,
    group: "ProcessGroup | None" = None,
    backward: str | Implicit = "implicit",
) -> Solution[State]:
    """Find x with ‖F(x)‖ ≤ atol + rtol · ‖F(x0)‖, without a Jacobian.

    Neither the sign nor the scale of `F` changes the steps. The solution is differentiable with
    respect to every tensor that `F` reads.

    Parameters
    ----------
    F : callable
        Called as `F(x, *args)`, it returns a state of the same structure as `x`.
    x0 : state
        A tensor, a NumPy array, a number, or a tuple, list or dict of them. The first step is
        0.3 ‖x0‖ long, or 0.3 if `x0` is zero.
    method : str or Method
        "auto", `Auto(...)` or `Anderson(...)`, which here set the depth of the history.
    rtol, atol : float
        The tolerance, with the defaults of `fixed_point`. A start that is already close needs an
        `atol`, since rounding may not let its residual fall by `rtol`.
    scale : number or state, optional
        The typical size of the entries of `x`. The entries of `F(x)` are divided by it too.
    max_evals, batch_dims, args, recycle, norm, patience, project, objective, warmup
        As for `fixed_point`.
    callback, progress, history, has_aux, on_failure, check_every, group, backward
        As for `fixed_point`.

    Returns
    -------
    Solution
        Its `residual` is ‖F(x)‖.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> def F(v):
    ...     return np.array([v[0] ** 2 + v[1] ** 2 - 4, np.exp(v[0]) + v[1] - 1])
    >>> tx.root(F, np.array([1.0, -1.5])).x.round(4)
    array([ 1.0042, -1.7296])
    """
    return _run(F, x0, _options(locals())._replace(root=True), backward)


def _options(arguments: dict[str, Any]) -> Options:
    """The options among an entry point's arguments."""
    given = Options._field_defaults | arguments | {"method": resolve(arguments["method"])}
    return Options._make(map(given.__getitem__, Options._fields))


def _run(f: Any, x0: Any, options: Options, backward: str | Implicit | Unrolled) -> Solution[Any]:
    if not callable(f):
        name = "F" if options.root else "f"
        raise TypeError(
            f"{name} must be callable, not {type(f).__name__}; see tensorextrap.operators"
        )
    options.check()
    return solve(f, x0, options, resolve_backward(backward))
