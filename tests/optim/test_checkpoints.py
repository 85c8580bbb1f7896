import copy
import io
from functools import partial

import pytest
import torch
from torch.optim import SGD, Adam

from tensorextrap.optim import Extrapolated
from tests.optim.regression import Custom, Regression, both_ways, momentum


@both_ways
@pytest.mark.parametrize("stop", [1, 2, 6, 7, 12, 52])
@pytest.mark.parametrize("make", [partial(Adam, lr=0.05), partial(Custom, lr=0.1, momentum=0.9)])
def test_a_checkpoint_resumes_exactly(make, stop, with_closure, device):
    first, second = (Regression(make, device=device) for _ in range(2))
    first.train(stop, with_closure)
    file = io.BytesIO()
    torch.save([first.weight.data, first.bias.data, first.optimizer.state_dict()], file)
    second.weight.data, second.bias.data, state = torch.load(io.BytesIO(file.getvalue()))
    second.optimizer.load_state_dict(state)
    third = copy.deepcopy(first)
    for problem in (first, second, third):
        problem.train(20, with_closure)
        assert torch.equal(problem.weight, first.weight)
        assert problem.optimizer.accepted == first.optimizer.accepted > 0


def test_checkpoints_of_the_wrapped_optimizer_load_and_later_versions_do_not():
    plain, wrapped = Regression(momentum, None), Regression(momentum)
    plain.train(3)
    wrapped.optimizer.load_state_dict(plain.optimizer.state_dict())
    assert "momentum_buffer" in wrapped.optimizer.state[wrapped.weight]
    with pytest.raises(ValueError, match="version 3"):
        wrapped.optimizer.load_state_dict({"extrapolation": {"version": 3}})


def version_1(optimizer, **memory):
    """A checkpoint with the keys that release 0.1.0 wrote."""
    ours = {"version": 1, "iterates": {}, "origin": {}, "slope": -1.0, "tries": 1, "reach": 32.0}
    ours |= {"stride": 1, "wait": 1, "accepted": 3, "rejected": 1}
    return optimizer.optimizer.state_dict() | {"extrapolation": ours | memory}


def test_version_1_resumes_with_its_counts_and_buffers():
    old, new = Regression(momentum), Regression(momentum)
    old.closure()
    old.optimizer.optimizer.step()
    iterates = {0: [new.weight.data.clone()], 1: [new.bias.data.clone()]}
    new.weight.data, new.bias.data = old.weight.data.clone(), old.bias.data.clone()
    new.optimizer.load_state_dict(copy.deepcopy(version_1(old.optimizer, iterates=iterates)))
    assert (new.optimizer.accepted, new.optimizer.rejected) == (3, 1)
    assert new.train(20) == old.train(20)
    assert new.optimizer.accepted == old.optimizer.accepted + 3 > 3


@both_ways
def test_an_unjudged_jump_of_version_1_is_undone(with_closure):
    x = torch.full((1,), 1e6, requires_grad=True)
    optimizer = Extrapolated(SGD([x], 0.25))
    optimizer.load_state_dict(version_1(optimizer, origin={0: torch.ones(1)}))
    optimizer.load_state_dict(optimizer.state_dict())

    def closure():
        x.grad = x.detach().clone()
        return x.item() ** 2 / 2

    optimizer.step(closure) if with_closure else (closure(), optimizer.step())
    assert x.item() == (0.75 if with_closure else 1)
