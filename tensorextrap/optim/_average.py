"""Extrapolation of averaged weights, which leaves the training itself alone."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)

_VERSION = 1
# Step t has the weight tᵖ in an average, which then lags by 1 / (p + 2) of the run so far.
_POWERS = {"recent": 12, "older": 3}
_LENGTHS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # past the recent average, in distances from the older


class ExtrapolatedAverage(Generic[Model]):
    """Get a better model out of mini-batch training, without changing the training.

    Two running averages of the weights smooth away the noise of the batches. The line from the
    older through the more recent one shows where training is heading, and `extrapolate` searches
    along it. The averages take two copies of the parameters.

    Parameters
    ----------
    model : torch.nn.Module
        The model that is being trained. It is never changed.

    Attributes
    ----------
    model : torch.nn.Module
        That model.
    steps : int
        How often `update` has been called.

    Examples
    --------
    >>> import torch
    >>> from tensorextrap.optim import ExtrapolatedAverage
    >>> model, x = torch.nn.Linear(4, 1), torch.randn(256, 4)
    >>> def loss(model, x=x):
    ...     return (model(x) - x.sum(1, keepdim=True)).square().mean()
    >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.005)
    >>> average = ExtrapolatedAverage(model)
    >>> for batch in x.repeat(4, 1).split(8):
    ...     optimizer.zero_grad()
    ...     loss(model, batch).backward()
    ...     optimizer.step()
    ...     average.update()
    >>> bool(loss(average.extrapolate(loss)) < loss(model) / 4)
    True
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"expected a torch.nn.Module, not a {type(model).__name__}")
        self.model, self.steps = model, 0
        self._averages: dict[str, dict[str, Tensor]] = {kind: {} for kind in _POWERS}

    def update(self) -> None:
        """Add the model's present weights to the averages. Call it after each optimizer step.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import ExtrapolatedAverage
        >>> average = ExtrapolatedAverage(torch.nn.Linear(2, 1))
        >>> average.update()
        >>> average.steps
        1
        """
        self.steps += 1
        for name, parameter in self.model.named_parameters():
            if not (parameter.requires_grad or name in self._averages["recent"]):
                continue
            # In half precision a long average would stop moving.
            weights = parameter.detach().to(torch.promote_types(parameter.dtype, torch.float32))
            for kind, power in _POWERS.items():
                average = self._averages[kind].get(name, weights).to(weights)
                self._averages[kind][name] = average.lerp(
                    weights, (power + 1) / (power + self.steps)
                )

    def extrapolate(self, loss: Callable[[Model], Tensor | float]) -> Model:
        """A copy of the model with the best weights that the averages lead to.

        The present weights are among the candidates, so by `loss` the copy is never worse.

        Parameters
        ----------
        loss : callable
            Takes a model and returns its loss on fixed data, such as a few hundred validation
            samples. It is called at most seven times, in evaluation mode and without gradients.

        Returns
        -------
        torch.nn.Module
            A deep copy of the model, in evaluation mode. Its buffers are the model's.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import ExtrapolatedAverage
        >>> model = torch.nn.Linear(1, 1)
        >>> average = ExtrapolatedAverage(model)
        >>> for step in range(100):
        ...     _ = torch.nn.init.constant_(model.bias, 1 - 0.98**step)
        ...     average.update()
        >>> better = average.extrapolate(lambda model: (model.bias - 1).abs())
        >>> round(model.bias.item(), 1), round(better.bias.item(), 1)
        (0.9, 1.0)
        """
        candidate = copy.deepcopy(self.model).eval()
        present, parameters = (
            dict(self.model.named_parameters()),
            dict(candidate.named_parameters()),
        )

        def place(length: float | None) -> None:
            for name, recent in self._averages["recent"].items():
                older = self._averages["older"][name]
                weights = present[name] if length is None else recent.lerp(older, -length)
                parameters[name].copy_(weights)

        def measure(length: float | None) -> float:
            place(length)
            value = float(loss(candidate))
            return math.inf if math.isnan(value) else value

        with torch.no_grad():
            losses: dict[float | None, float] = {None: measure(None)}
            previous = math.inf
            for length in _LENGTHS:
                losses[length] = measure(length)
                if losses[length] >= previous:
                    break
                previous = losses[length]
            place(min(losses, key=losses.__getitem__))
        return candidate

    def state_dict(self) -> dict[str, Any]:
        """A copy of the averages, which `torch.load` reads with its defaults.

        Returns
        -------
        dict
            The averages by parameter name, the number of steps and a version.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import ExtrapolatedAverage
        >>> list(ExtrapolatedAverage(torch.nn.Linear(2, 1)).state_dict())
        ['version', 'steps', 'recent', 'older']
        """
        return {"version": _VERSION, "steps": self.steps, **copy.deepcopy(self._averages)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume exactly where another average of the same model left off.

        Parameters
        ----------
        state : dict
            From `state_dict`.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import ExtrapolatedAverage
        >>> model = torch.nn.Linear(2, 1)
        >>> first, second = ExtrapolatedAverage(model), ExtrapolatedAverage(model)
        >>> first.update()
        >>> second.load_state_dict(first.state_dict())
        >>> second.steps
        1
        """
        if (version := state.get("version")) != _VERSION:
            raise ValueError(f"the checkpoint has version {version}; this release reads {_VERSION}")
        present = dict(self.model.named_parameters())
        for name, saved in state["recent"].items():
            if name not in present or present[name].shape != saved.shape:
                raise ValueError(
                    f"the model has no parameter {name!r} of shape {tuple(saved.shape)}"
                )
        self.steps = state["steps"]
        self._averages = {
            kind: {name: t.to(present[name].device, copy=True) for name, t in state[kind].items()}
            for kind in _POWERS
        }
