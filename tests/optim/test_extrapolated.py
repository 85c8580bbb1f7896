from contextlib import suppress
from functools import partial
from itertools import pairwise

import pytest
import torch
from torch import nn, optim
from torch.optim import LBFGS, SGD, Adam, AdamW

from tensorextrap.optim import Extrapolated
from tests.optim.regression import Custom, Regression, both_ways, descent, momentum


@pytest.fixture(scope="module")
def goal():
    return Regression(descent, None).train(2000)


def calls_until(problem, goal, with_closure=True):
    while problem.train(1, with_closure) > goal and problem.calls < 500:
        pass
    return problem.calls


def lbfgs(groups, **options):
    return LBFGS([p for group in groups for p in group["params"]], **options)


@pytest.mark.parametrize("make", [descent, momentum, partial(Adam, lr=0.05)])
def test_about_as_few_calls_as_lbfgs(goal, make, device):
    rival = calls_until(Regression(partial(lbfgs, max_iter=1), None), goal)
    assert calls_until(Regression(make, device=device), goal) <= 1.3 * rival


@both_ways
@pytest.mark.parametrize(
    "name",
    ["SGD", "Adam", "AdamW", "NAdam", "RAdam", "RMSprop", "Adagrad", "Adamax", "Adadelta", "ASGD"],
)
def test_a_tenth_of_the_gradient_steps(goal, name, with_closure):
    no_decay = {"lambd": 0} if name == "ASGD" else {"weight_decay": 0}
    problem = Regression(partial(getattr(optim, name), lr=0.05, **no_decay))
    assert calls_until(problem, goal, with_closure) <= 200


@both_ways
@pytest.mark.parametrize(
    "make",
    [
        partial(SGD, lr=1.0),
        partial(SGD, lr=0.3, momentum=0.9, nesterov=True),
        partial(Adam, lr=0.05),
        partial(Custom, lr=0.3, momentum=0.9),
    ],
)
def test_weight_decay_keeps_its_optimum(make, with_closure):
    problem = Regression(partial(make, weight_decay=0.02), dtype=torch.float64)
    problem.train(80, with_closure)
    problem.closure()
    assert (problem.weight.grad + 0.02 * problem.weight).abs().max() < 1e-6


def test_decoupled_weight_decay_still_bounds_the_weights():
    problem = Regression(partial(AdamW, lr=0.05, weight_decay=0.5, betas=(0.9, 0.9)))
    problem.train(200)
    assert problem.weight.abs().max().item() == pytest.approx(1 / 0.5, rel=0.01)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_the_loss_does_not_matter(goal, unit):
    problem = Regression(partial(SGD, lr=1 / unit))
    problem.loss = lambda *rows: unit * Regression.loss(problem, *rows)
    assert calls_until(problem, goal * unit) <= calls_until(Regression(descent), goal) + 2


@both_ways
def test_a_converged_model_stays_converged(goal, with_closure):
    problem = Regression(partial(Adam, lr=0.3))
    problem.train(80, with_closure)
    assert max(problem.train(1, with_closure) for _ in range(150)) <= goal


class Lasso:
    """A sparse regression whose penalty is not in the closure's loss, but in a proximal step."""

    def __init__(self, place, wrap):
        generator = torch.Generator().manual_seed(0)
        self.a = torch.randn(40, 20, dtype=torch.float64, generator=generator)
        self.a += 3 * self.a[:, :1].clone()
        self.b, self.x = self.a[:, 1:5].sum(1), nn.Parameter(self.a.new_zeros(20))
        self.lr, self.place = 1 / torch.linalg.matrix_norm(self.a, 2).item() ** 2, place
        shrink = self.shrink

        class Proximal(SGD):
            def step(self, closure=None):
                loss = super().step(closure)
                shrink()
                return loss

        optimizer = (Proximal if place == "subclass" else SGD)([self.x], self.lr)
        if place == "hook":
            optimizer.register_step_post_hook(shrink)
        self.optimizer, self.calls = wrap(optimizer), 0

    def shrink(self, *_):
        self.x.data = nn.functional.softshrink(self.x.data, 3 * self.lr)

    def closure(self):
        self.calls += 1
        self.x.grad = self.a.T @ (self.a @ self.x.data - self.b)
        return (self.a @ self.x.data - self.b).square().sum() / 2

    def train(self, calls, with_closure=True):
        while self.calls < calls:
            if with_closure:
                self.optimizer.step(self.closure)
            else:
                self.closure()
                self.optimizer.step()
            if self.place == "loop":
                self.shrink()
        return self.x.data


@pytest.fixture(scope="module")
def sparse_solution():
    from sklearn.linear_model import Lasso as Reference

    problem = Lasso("loop", lambda optimizer: optimizer)
    reference = Reference(3 / 40, fit_intercept=False, tol=1e-13, max_iter=10**5)
    exact = torch.tensor(reference.fit(problem.a.numpy(), problem.b.numpy()).coef_)
    return exact, (problem.train(1500) - exact).norm()


@both_ways
@pytest.mark.parametrize("place", ["subclass", "hook", "loop"])
def test_a_proximal_step_keeps_its_solution_and_gains(sparse_solution, place, with_closure):
    exact, plain_error = sparse_solution
    x = Lasso(place, Extrapolated).train(400, with_closure)
    assert (x - exact).norm() < plain_error
    if with_closure or place == "loop":
        assert torch.equal(x == 0, exact == 0)


@both_ways
def test_a_jump_leaves_second_moments_positive(with_closure):
    problem = Regression(partial(type("Mine", (Adam,), {}), lr=0.05, betas=(0.9, 0.9)))
    for _ in range(60):
        problem.train(1, with_closure)
        assert problem.optimizer.state[problem.weight]["exp_avg_sq"].min() >= 0
    assert problem.optimizer.accepted > 0


def test_a_gradient_that_is_not_that_of_the_loss_is_still_followed():
    problem = Regression(descent, dtype=torch.float64)

    def closure():
        loss = problem.closure()
        problem.weight.grad += 0.1 * problem.weight.data
        return loss

    problem.weight.data.fill_(5)
    for _ in range(400):
        problem.optimizer.step(closure)
    closure()
    assert problem.weight.grad.abs().max() < 1e-5


def test_lbfgs_still_converges(goal):
    assert Regression(partial(lbfgs, max_iter=2)).train(30) <= goal


def hill(x):
    """Steps head for 10, but there is a wall at 1."""
    return ((x - 10).square() / 2 + 1e3 * (x - 1).relu().square()).sum()


@both_ways
@pytest.mark.parametrize("sign", [1, -1])
def test_a_jump_that_raises_the_loss_is_undone(with_closure, sign):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer, path = Extrapolated(SGD([x], 0.01, maximize=sign < 0)), []

    def closure():
        optimizer.zero_grad()
        loss = sign * hill(x)
        loss.backward()
        return loss

    for _ in range(60):
        if with_closure:
            path.append(sign * optimizer.step(closure).item())
            assert hill(x) <= path[-1]
        else:
            closure()
            optimizer.step()
    assert optimizer.rejected > 0
    assert all(a >= b - 1e-13 for a, b in pairwise(path))
    assert x.item() == pytest.approx(2010 / 2001)


@pytest.mark.parametrize("make", [SGD, Custom])
@pytest.mark.parametrize("fault", ["nan", "raise"])
def test_a_jump_out_of_the_domain_loses_nothing(make, fault):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer, path = Extrapolated(make([x], 0.001)), []

    def closure():
        if x > 2 and fault == "raise":
            raise ArithmeticError
        optimizer.zero_grad()
        loss = (x - 10).square().sum() / 2 + 0 * (2 - x).sqrt().sum()
        loss.backward()
        return loss

    while not optimizer.rejected:
        with suppress(ArithmeticError):
            optimizer.step(closure)
        path.append(x.item())
    assert all(0 < a <= b <= 2 for a, b in pairwise(path))


@both_ways
@pytest.mark.parametrize("make", [momentum, descent, partial(Adam, lr=0.01)])
def test_noisy_steps_are_left_alone(make, with_closure):
    results = []
    for wrap in (None, Extrapolated):
        problem = Regression(make, wrap)
        for rows in torch.randint(200, (200, 8), generator=torch.Generator().manual_seed(1)):
            if with_closure:
                problem.optimizer.step(partial(problem.closure, rows))
            else:
                problem.closure(rows)
                problem.optimizer.step()
        results.append(problem.weight)
    assert torch.equal(*results)
    assert problem.calls <= 202


def test_the_noise_test_draws_no_random_numbers():
    results = []
    for wrap in (None, Extrapolated):
        problem = Regression(descent, wrap)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            for _ in range(10):
                problem.optimizer.step(lambda p=problem: p.closure(torch.randint(200, (8,))))
        results.append(problem.weight)
    assert torch.equal(*results)


@both_ways
@pytest.mark.parametrize("make", [descent, partial(Custom, lr=1.0)])
def test_jumps_stop_when_batches_begin_and_resume_when_they_end(goal, make, with_closure):
    problem = Regression(make)
    problem.train(12, with_closure)
    jumps = []
    for rows in torch.randint(200, (100, 16), generator=torch.Generator().manual_seed(1)):
        closure = partial(problem.closure, rows)
        problem.optimizer.step(closure) if with_closure else (closure(), problem.optimizer.step())
        jumps.append(problem.optimizer.accepted + problem.optimizer.rejected)
    assert jumps[50] == jumps[-1] > 0
    assert problem.train(200, with_closure) <= goal


@both_ways
def test_a_loss_that_changes_once_is_followed(with_closure):
    problem, other = Regression(descent), Regression(descent)
    problem.train(60, with_closure)
    problem.y[:40] = other.y[:40] = 1 - other.y[:40]
    assert problem.train(70, with_closure) == pytest.approx(other.train(70), rel=1e-5)


def test_a_group_without_learning_rate_does_not_move():
    problem = Regression(momentum)
    problem.train(8)
    problem.optimizer.param_groups[1]["lr"] = 0.0
    bias, accepted = problem.bias.clone(), problem.optimizer.accepted
    problem.train(8)
    assert torch.equal(problem.bias, bias)
    assert problem.optimizer.accepted > accepted


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_no_worse(dtype):
    plain = Regression(descent, None, dtype=dtype).train(60)
    assert Regression(descent, dtype=dtype).train(60) < plain


@both_ways
def test_frozen_unused_and_added_parameters(with_closure):
    problem = Regression(descent)
    unused, late = nn.Parameter(torch.full((3,), 0.1)), nn.Parameter(torch.full((1,), 0.3))
    problem.optimizer.add_param_group({"params": [unused]})
    problem.bias.requires_grad_(False).fill_(0.7)
    problem.train(30, with_closure)
    assert problem.optimizer.accepted > 0
    assert torch.equal(problem.bias, torch.tensor([0.7]))
    assert torch.equal(unused, torch.full((3,), 0.1))
    problem.bias = late
    problem.optimizer.add_param_group({"params": [late], "lr": 0.5})
    accepted = problem.optimizer.accepted
    problem.train(30, with_closure)
    assert problem.optimizer.accepted > accepted


@both_ways
@pytest.mark.parametrize("kind", ["complex", "sparse", "empty"])
def test_other_kinds_of_parameter(kind, with_closure):
    rates = torch.tensor([[1.0], [0.1], [0.01]], dtype=torch.float64)
    x = torch.zeros(3, 1, dtype=torch.complex128 if kind == "complex" else torch.float64)
    target, others = (1 + 2j if kind == "complex" else 1), [nn.Parameter(torch.empty(0))]
    optimizer = Extrapolated(SGD([x.requires_grad_(), *others[: kind == "empty"]], 0.25))

    def closure():
        optimizer.zero_grad()
        rows = nn.functional.embedding(torch.arange(3), x, sparse=True) if kind == "sparse" else x
        loss = (rates * (rows - target).abs().square()).sum()
        loss.backward()
        return loss

    for _ in range(60):
        optimizer.step(closure) if with_closure else (closure(), optimizer.step())
    assert (x - target).abs().max() < 1e-3  # plain steps leave 0.74


@pytest.mark.parametrize("on_wrapper", [False, True])
def test_schedulers_reach_the_wrapped_optimizer_after_a_load(on_wrapper):
    problem = Regression(momentum)
    optimizer = problem.optimizer
    scheduler = torch.optim.lr_scheduler.OneCycleLR(
        optimizer if on_wrapper else optimizer.optimizer, max_lr=1.0, total_steps=30
    )
    optimizer.load_state_dict(optimizer.state_dict())
    for _ in range(20):
        problem.train(1)
        scheduler.step()
    assert [g["lr"] for g in optimizer.optimizer.param_groups] == scheduler.get_last_lr()
    assert problem.loss() < 0.65


@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_changes_nothing_and_skips_overflows(fused, device):
    make = partial(SGD, lr=1.0, fused=fused)
    reference, problem = Regression(make, device=device), Regression(make, device=device)
    reference.train(30, with_closure=False)
    scaler = torch.amp.GradScaler(device.type)
    for step in range(31):
        problem.optimizer.zero_grad()
        scaler.scale(problem.loss() * (torch.inf if step == 8 else 1)).backward()
        scaler.step(problem.optimizer)
        scaler.update()
    assert problem.optimizer.accepted > 0
    assert torch.equal(problem.weight, reference.weight)


def test_hooks_run():
    problem, seen = Regression(descent), []
    for name in ("step_post", "state_dict_pre", "load_state_dict_post"):
        getattr(problem.optimizer, f"register_{name}_hook")(lambda *_, name=name: seen.append(name))
    problem.train(1)
    problem.optimizer.load_state_dict(problem.optimizer.state_dict())
    assert seen == ["step_post", "state_dict_pre", "load_state_dict_post"]


def test_misuse_is_named():
    with pytest.raises(TypeError, match="wraps an optimizer"):
        Extrapolated(nn.Linear(1, 1).parameters())
    with pytest.raises(ValueError, match="order"):
        Regression(descent, partial(Extrapolated, order=0))
    with pytest.raises(TypeError, match="group"):
        Regression(descent, partial(Extrapolated, group=0))
    problem = Regression(descent)
    problem.train(7)
    with pytest.raises(TypeError, match="return the loss"):
        problem.optimizer.step(problem.loss().backward)
