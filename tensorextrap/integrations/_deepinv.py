"""Our accelerator in the place of deepinv's Anderson step."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import Accelerator, Method
from .._toolkit import resolve

Model = TypeVar("Model", bound=torch.nn.Module)
Iterate = dict[str, Any]

# The share of a positive entry that an extrapolation must leave. It is not zero, because a
# multiplicative update could never raise the entry again.
_FLOOR = 0.1


def accelerate_deepinv(model: Model, method: str | Method = "auto") -> Model:
    """Make a deepinv optimiser reach its solution in fewer iterations.

    The stopping test looks at the algorithm's own step, and the result is the output of such a
    step. Images that the algorithm keeps positive, as `MLEM` does, stay positive.

    Parameters
    ----------
    model : deepinv.optim.BaseOptim
        An optimiser such as `deepinv.optim.PGD(...)`. It is changed in place.
    method : str or Method
        The acceleration method, as in `fixed_point`.

    Returns
    -------
    deepinv.optim.BaseOptim
        `model` itself.

    Raises
    ------
    ValueError
        If the optimiser does not repeat one and the same map. The message gives the reason.

    Examples
    --------
    >>> import deepinv, torch  # doctest: +SKIP
    >>> from tensorextrap.integrations import accelerate_deepinv
    >>> physics = deepinv.physics.Tomography(16, 16, normalize=False)  # doctest: +SKIP
    >>> y = physics.A(torch.rand(1, 1, 16, 16))  # doctest: +SKIP
    >>> model = accelerate_deepinv(deepinv.optim.MLEM(max_iter=20))  # doctest: +SKIP
    >>> bool(model(y, physics).min() >= 0)  # doctest: +SKIP
    True
    """
    from deepinv.optim import AndersonAccelerationConfig, BaseOptim

    if not isinstance(model, BaseOptim):
        raise TypeError(f"expected a deepinv.optim.BaseOptim, not {type(model).__name__}")
    _check_stationary(model)
    loop = model.fixed_point
    hooks = _Hooks(model, resolve(method))
    loop.anderson_acceleration_config = AndersonAccelerationConfig()  # makes it call the hooks
    loop.init_anderson_acceleration = hooks.begin
    loop.anderson_acceleration_step = hooks.step
    loop.check_conv_fn = hooks.has_converged
    return model


def _check_stationary(model: Any) -> None:
    from deepinv.optim import BlindRLIteration, FISTAIteration

    iterator = model.fixed_point.iterator
    schedules = [model.prior, model.data_fidelity, *model.init_params_algo.values()]
    obstacles = {
        "its parameters change with the iteration": any(len(s) > 1 for s in schedules),
        "backtracking changes its step size": model.backtracking,
        "FISTA's momentum changes with the iteration (use PGD)": isinstance(
            iterator, FISTAIteration
        ),
        "BlindRL changes its physics at each iteration": isinstance(iterator, BlindRLIteration),
        "unfolding needs gradients through each step (use DEQ=True)": model.unfold
        and not model.DEQ,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(f"cannot accelerate this optimiser: {obstacle}")


def _needs_positive(iterator: Any) -> bool:
    """Whether the algorithm is defined for positive images only."""
    from deepinv import optim

    potential = getattr(iterator, "bregman_potential", None)
    return isinstance(potential, (optim.BurgEntropy, optim.NegEntropy)) or isinstance(
        iterator, (optim.MLEMIteration, optim.OSEMIteration, optim.BSREMIteration)
    )


class _Hooks:
    """The three functions that deepinv's loop calls."""

    def __init__(self, model: Any, method: Method) -> None:
        self.model, self.method = model, method
        self.converged = False
        self.run: _Run | None = None

    def begin(self, _: Iterate) -> None:
        self.run = None

    def has_converged(self, *_: Any) -> bool:
        return self.converged

    def step(self, it: int, before: Iterate, after: Iterate, *problem: Any) -> Iterate:
        loop, x, fx = self.model.fixed_point, _variables(before), _variables(after)
        self.converged = False
        if [v.shape for v in x] != [v.shape for v in fx]:
            self.run = None  # a first step may bring in variables that the start lacks
            return after
        run = self.run = self.run or _Run(self.method, fx, _needs_positive(loop.iterator))
        fx = run.record(x, fx)
        after = _with_variables(after, fx)
        self.converged = loop.early_stop and it > 1 and self.model.check_conv_fn(it, before, after)
        last = it + 1 == loop.max_iter
        if self.converged or last:
            self.run = None
        if self.converged:
            return after
        result = _with_variables(after, run.best if last else run.propose(x, fx))
        if after.get("cost") is not None and (last or self.model.crit_conv == "cost"):
            result["cost"] = loop.iterator.cost_fn(result["est"][0], *problem)
        return result


class _Run:
    """One reconstruction. Its primal and dual variables are extrapolated together.

    A variable is kept positive for as long as the algorithm's own steps leave it so, which
    covers a constraint in a prior or in a user's iterator too.
    """

    def __init__(self, method: Method, first: list[Tensor], needs_positive: bool) -> None:
        batched = all(v.ndim > 1 and len(v) == len(first[0]) for v in first)
        self.batch_shape = first[0].shape[: int(batched)]
        self.accelerator = Accelerator(method, batch_dims=int(batched))
        self.needs_positive = needs_positive
        self.positive = [~self._has_negative(v) for v in first]
        self.best, self.lowest = first, first[0].real.new_full(self.batch_shape, torch.inf)

    def record(self, x: list[Tensor], fx: list[Tensor]) -> list[Tensor]:
        """Take note of a step. Returns `fx`, with NaN for samples that left their domain."""
        crossed = [was & self._has_negative(v) for was, v in zip(self.positive, fx, strict=True)]
        if self.needs_positive:
            fx = [_select(out, torch.nan, v) for out, v in zip(crossed, fx, strict=True)]
        else:
            self.positive = [was & ~out for was, out in zip(self.positive, crossed, strict=True)]
        steps = [self._rows(b - a).norm(dim=-1) for a, b in zip(x, fx, strict=True)]
        residual = torch.stack(steps).norm(dim=0)
        better = residual <= self.lowest
        self.lowest = residual.where(better, self.lowest)
        self.best = [_select(better, new, old) for new, old in zip(fx, self.best, strict=True)]
        return fx

    def propose(self, x: list[Tensor], fx: list[Tensor]) -> list[Tensor]:
        """The point at which the next step starts."""
        proposal = self.accelerator.step(x, fx)
        # fmax passes over the NaN of a failed step, which the accelerator has just undone.
        return [
            new if new.is_complex() else _select(positive, new.fmax(_FLOOR * plain), new)
            for new, plain, positive in zip(proposal, fx, self.positive, strict=True)
        ]

    def _has_negative(self, variable: Tensor) -> Tensor:
        return self._rows(variable.real < 0).any(-1)

    def _rows(self, variable: Tensor) -> Tensor:
        return variable.reshape(*self.batch_shape, -1)


def _select(samples: Tensor, chosen: Tensor | float, others: Tensor) -> Tensor:
    mask = samples.view(samples.shape + (1,) * (others.ndim - samples.ndim))
    return torch.where(mask, chosen, others)


def _variables(iterate: Iterate) -> list[Tensor]:
    # A dual variable of stacked operators is a TensorList, which keeps its tensors in `x`.
    parts = (part for value in iterate["est"] for part in getattr(value, "x", [value]))
    return [part for part in parts if isinstance(part, Tensor)]


def _with_variables(iterate: Iterate, variables: list[Tensor]) -> Iterate:
    new = iter(variables)

    def fill(value: Any) -> Any:
        if hasattr(value, "x"):
            return type(value)([next(new) for _ in value.x])
        return next(new) if isinstance(value, Tensor) else value

    return iterate | {"est": tuple(map(fill, iterate["est"]))}
