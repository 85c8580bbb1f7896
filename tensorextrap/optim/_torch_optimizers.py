"""What is known of torch's own optimizers: where they stop, and how they scale a gradient."""

import torch
from torch import Tensor, optim

from ._parameters import Parameters

# Each stops where the gradient of the loss and its weight decay vanishes. The value names the
# buffer by whose square root it divides the gradient. A subclass may do anything, so is not here.
_SECOND_MOMENTS: dict[type, str | None] = {
    optim.SGD: None,
    optim.ASGD: None,
    optim.Adadelta: None,
    optim.Adamax: None,
    optim.Rprop: None,
    optim.Adagrad: "sum",
    optim.RMSprop: "square_avg",
    **dict.fromkeys(
        [optim.Adam, optim.AdamW, optim.NAdam, optim.RAdam, optim.SparseAdam], "exp_avg_sq"
    ),
}

# Added to each root of a second moment, relative to their mean. Otherwise an entry whose gradient
# happened to be small so far would take over the step.
_DAMPING = 0.5


def follows_gradient(optimizer: optim.Optimizer) -> bool:
    hooked = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return type(optimizer) in _SECOND_MOMENTS and not hooked  # a hook may impose a constraint


def preconditioner(parameters: Parameters) -> Tensor:
    """The optimizer's learning rate for each entry, up to one common factor."""
    rates = [float(options["lr"]) for options in parameters.options]
    diagonal = parameters.fill(rate / max(rates) for rate in rates)
    if (name := _SECOND_MOMENTS[type(parameters.optimizer)]) is None:
        return diagonal
    roots = _buffer(parameters, name).sqrt()
    mean = parameters.norm(roots) / max(parameters.count(), 1)
    return diagonal / (roots / mean + _DAMPING) if mean > 0 else diagonal


def weight_decay(parameters: Parameters) -> Tensor:
    """The c for which the optimizer is at rest where gradient + c · parameters = 0."""
    pairs = list(zip(parameters.tensors, parameters.options, strict=True))
    decay = parameters.fill(
        0 if p.grad is None else options.get("weight_decay", 0) + options.get("lambd", 0)  # ASGD's
        for p, options in pairs
    )
    for (p, options), part in zip(pairs, decay.split(parameters.sizes), strict=True):
        state = parameters.optimizer.state.get(p)
        if state and options.get("decoupled_weight_decay") and options["weight_decay"]:
            # This decay competes with the gradient after Adam has divided that by its size.
            moment = parameters.pack([state.get("max_exp_avg_sq", state["exp_avg_sq"])])
            bias = 1 - float(options["betas"][1]) ** float(state["step"])
            part *= (moment / bias).sqrt() + options["eps"]
    return decay


def _buffer(parameters: Parameters, name: str) -> Tensor:
    state = parameters.optimizer.state
    return parameters.pack(
        state[p][name] if state.get(p) else torch.zeros_like(p) for p in parameters.tensors
    )
