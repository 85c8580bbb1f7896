"""An optimizer that jumps to where another one is heading."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch.optim import LBFGS, Optimizer

from .._toolkit import check_count, check_group, check_number
from . import _checkpoint
from ._jumps import Jumps
from ._parameters import Parameters

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Extrapolated(Optimizer):
    """Make full-batch training with any optimizer converge in fewer steps.

    The wrapper uses the history of the steps to jump towards the point where `optimizer` would
    come to rest, and undoes a jump that raises the loss. It first tests that successive steps
    see the same loss function. With mini-batches they do not, and the steps are left alone.

    Parameters
    ----------
    optimizer : torch.optim.Optimizer
        The optimizer to wrap. Its `param_groups`, `state` and `defaults` are shared.
    order : int, optional
        How many past steps to keep. Each takes two copies of the parameters. The default is as
        many as fit in 128 MiB, and at least 5.
    ridge : float
        Has no effect. It is accepted so that programs written for 0.1 run.
    group : torch.distributed.ProcessGroup, optional
        Each of its ranks holds a shard of the parameters. DTensor parameters and
        `DistributedDataParallel` are recognised without it.

    Attributes
    ----------
    optimizer : torch.optim.Optimizer
        The wrapped optimizer.
    accepted, rejected : int
        How many jumps were kept, and how many undone.

    Examples
    --------
    >>> import torch
    >>> from tensorextrap.optim import Extrapolated
    >>> x, rates = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 0.1, 0.01])
    >>> optimizer = Extrapolated(torch.optim.SGD([x], lr=0.25))
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = (rates * (x - 1) ** 2).sum()
    ...     loss.backward()
    ...     return loss
    >>> for _ in range(25):
    ...     loss = optimizer.step(closure)
    >>> x.detach().round(decimals=3)  # SGD alone has reached 0.118 in the last entry
    tensor([1., 1., 1.])
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        order: int | None = None,
        ridge: float = 1e-13,
        group: "ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                "Extrapolated wraps an optimizer, such as torch.optim.SGD(model.parameters()), "
                f"not a {type(optimizer).__name__}"
            )
        if order is not None:
            check_count("order", order, 1)
        check_number("ridge", ridge)
        check_group(group)
        self.optimizer, self.order, self.ridge, self.group = optimizer, order, ridge, group
        self._jumps = Jumps()
        # Sets up the hooks. Optimizer.__init__ would also make parameter groups of our own.
        super().__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(self)[name] for name in ("optimizer", "order", "ridge", "group")}
        return state | {"extrapolation": _checkpoint.save(self._jumps)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved = state.pop("extrapolation")
        super().__setstate__(state)
        self._jumps = _checkpoint.load(saved, self._parameters(), self.order)

    def __repr__(self) -> str:
        return f"Extrapolated({self.optimizer!r}, order={self.order})"

    # Looked up each time, because loading a checkpoint replaces the wrapped optimizer's objects.
    param_groups = property(lambda self: self.optimizer.param_groups)
    state = property(lambda self: self.optimizer.state)
    defaults = property(lambda self: self.optimizer.defaults)

    @property
    def accepted(self) -> int:
        """How many jumps were kept."""
        return self._jumps.progress.accepted

    @property
    def rejected(self) -> int:
        """How many jumps were undone."""
        return self._jumps.progress.rejected

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step.

        Parameters
        ----------
        closure : callable, optional
            Clears the gradients, computes them anew and returns the loss. Without it, the
            parameters are left at a jump that only the next step's gradient will judge.

        Returns
        -------
        Tensor or float or None
            The loss at the latest point that was kept, or None without a closure.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = Extrapolated(torch.optim.SGD([x], lr=0.01))
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     (x - 1).square().sum().backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        1.0
        """
        parameters = self._parameters()
        # LBFGS makes better use of its history than jumps between its steps could.
        if not parameters.tensors or isinstance(self.optimizer, LBFGS):
            return self.optimizer.step(closure)
        return self._jumps.step(parameters, closure, self.order)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters to the wrapped optimizer. The history starts afresh.

        Parameters
        ----------
        param_group : dict
            The tensors under "params", and any options of their own.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> optimizer = Extrapolated(torch.optim.SGD(torch.nn.Linear(2, 2).parameters()))
        >>> optimizer.add_param_group({"params": torch.nn.Linear(2, 1).parameters(), "lr": 0.1})
        >>> len(optimizer.param_groups)
        2
        """
        self.optimizer.add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, as the wrapped optimizer does.

        Parameters
        ----------
        set_to_none : bool
            Whether to drop the gradients rather than fill them with zeros.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> x = torch.ones(1, requires_grad=True)
        >>> x.sum().backward()
        >>> Extrapolated(torch.optim.SGD([x])).zero_grad()
        >>> x.grad is None
        True
        """
        self.optimizer.zero_grad(set_to_none)

    def reset(self) -> None:
        """Forget the history. Call it after setting the parameters or changing the loss.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = Extrapolated(torch.optim.SGD(model.parameters()))
        >>> model.reset_parameters()
        >>> optimizer.reset()
        """
        self._jumps = Jumps()

    def state_dict(self) -> dict[str, Any]:
        """The state from which `load_state_dict` resumes exactly.

        Returns
        -------
        dict
            The wrapped optimizer's state, with the history under the key "extrapolation".

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> optimizer = Extrapolated(torch.optim.SGD(torch.nn.Linear(2, 1).parameters()))
        >>> list(optimizer.state_dict())
        ['state', 'param_groups', 'extrapolation']
        """
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        state = {**self.optimizer.state_dict(), "extrapolation": _checkpoint.save(self._jumps)}
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state = post_hook(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint.

        Parameters
        ----------
        state_dict : dict
            From `state_dict` of this release or an earlier one, or of the wrapped optimizer alone.

        Examples
        --------
        >>> import torch
        >>> from tensorextrap.optim import Extrapolated
        >>> optimizer = Extrapolated(torch.optim.SGD(torch.nn.Linear(2, 1).parameters()))
        >>> torch.save(optimizer.state_dict(), "optimizer.pt")
        >>> optimizer.load_state_dict(torch.load("optimizer.pt"))
        """
        state = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state = hook(self, state) or state
        saved = state.pop("extrapolation", _checkpoint.save(Jumps()))
        _checkpoint.check(saved)
        self.optimizer.load_state_dict(state)
        self._jumps = _checkpoint.load(saved, self._parameters(), self.order)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def _parameters(self) -> Parameters:
        return Parameters(self.optimizer, self.group)
