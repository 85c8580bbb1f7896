"""What differentiation costs, and what it says when it cannot be done."""

import gc
import weakref

import numpy as np
import pytest
import torch
from torch.autograd import grad

import tensorextrap as tx
from tests.implicit.test_exact import rand, root, scalar


class Slow:
    """A linear map that counts its calls."""

    def __init__(self, requires_grad=True):
        self.b = rand(20).detach().requires_grad_(requires_grad)
        self.rates = torch.linspace(0.5, 0.99, 20, dtype=torch.float64)
        self.x0, self.calls = torch.zeros_like(self.b), 0

    def __call__(self, x):
        self.calls += 1
        return self.rates * x + self.b


@pytest.mark.parametrize(
    ("backward", "extra"),
    [("implicit", 2), (tx.Implicit(order=1), 1), ("jacobian-free", 1), ("unrolled", 5)],
)
@pytest.mark.parametrize("max_evals", [4, 1000])
def test_the_graph_changes_no_bit_and_its_calls_are_counted(backward, extra, max_evals):
    options = {"backward": backward, "max_evals": max_evals, "on_failure": "ignore"}
    f, constant = Slow(), Slow(requires_grad=False)
    with torch.no_grad():
        reference = tx.fixed_point(Slow(), f.x0, **options)
    recorded, free = tx.fixed_point(f, f.x0, **options), tx.fixed_point(constant, f.x0, **options)
    recorded.x.sum().backward()
    assert torch.is_grad_enabled()
    assert torch.equal(recorded.x, reference.x)
    assert recorded.evals == f.calls == reference.evals + extra
    assert free.evals == constant.calls == reference.evals
    assert not free.x.requires_grad
    assert not recorded.residual.requires_grad


def test_a_gradient_step_without_parameters_costs_nothing_more():
    def f(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return x - 0.3 * grad((x - 2).cosh().sum(), x, create_graph=True)[0]

    solution = tx.fixed_point(f, torch.ones(3))
    with torch.no_grad():
        assert solution.evals == tx.fixed_point(f, torch.ones(3)).evals
    assert solution.x.numpy() == pytest.approx(2, rel=1e-4)


def test_what_is_saved_does_not_grow_with_the_iterations():
    def saved(rtol):
        f, shapes = Slow(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: shapes.append(t.shape), print):
            return tx.fixed_point(f, f.x0, "plain", rtol=rtol, max_evals=9999).evals, len(shapes)

    (few, small), (many, large) = saved(0.1), saved(1e-8)
    assert many > 50 * few
    assert small == large


@pytest.mark.parametrize("differentiate", [False, True])
def test_the_graph_is_freed_without_the_garbage_collector(differentiate):
    b, seen = rand(3), []

    def f(x):
        y = torch.tanh(0.5 * x + b)
        seen.append(weakref.ref(y.untyped_storage()))
        return y

    gc.disable()
    try:
        loss = tx.fixed_point(f, torch.zeros_like(b)).x.sum()
        assert any(storage() is not None for storage in seen)
        if differentiate:
            loss.backward()
        else:
            del loss
        assert all(storage() is None for storage in seen)
    finally:
        gc.enable()


def test_the_backward_pass_is_one_accelerated_solve():
    f, evals = Slow(), []
    for method in (None, "plain"):
        backward = tx.Implicit(method, max_evals=9999, report=lambda s: evals.append(s.evals))
        x = tx.fixed_point(f, f.x0, backward=backward).x
        torch.testing.assert_close(grad(x.sum(), f.b)[0], 1 / (1 - f.rates))
    accelerated, plain = evals
    assert 10 * accelerated < plain


def test_a_backward_solve_that_fails_says_so():
    f = Slow()

    def differentiate(**options):
        tx.fixed_point(f, f.x0, backward=tx.Implicit(max_evals=3, **options)).x.sum().backward()

    with pytest.warns(tx.ConvergenceWarning, match="backward solve"):
        differentiate()
    with pytest.raises(tx.ConvergenceError, match="backward solve"):
        differentiate(on_failure="raise")
    differentiate(on_failure="ignore")


def test_a_singular_jacobian_warns():
    b = scalar(0.0)
    x = tx.fixed_point(lambda x: x + b, scalar(1.0)).x
    with pytest.warns(tx.ConvergenceWarning, match="backward solve"):
        x.backward()


def test_failed_samples_leave_the_other_gradients_alone():
    rates = torch.tensor([[0.5], [torch.nan], [1.0], [0.75]])
    b = torch.ones(4, 1, requires_grad=True)
    with pytest.warns(tx.ConvergenceWarning, match="2 of 4|1 of 4"):
        x = tx.fixed_point(lambda x: rates * x + b, torch.zeros(4, 1), batch_dims=1).x
    with pytest.warns(tx.ConvergenceWarning, match="backward solve"):
        x.sum().backward()
    assert b.grad[[0, 3], 0].tolist() == pytest.approx([2, 4], rel=1e-4)
    assert b.grad[1].isnan()


def test_an_overflowed_gradient_passes_through_quietly():
    a = torch.full((2, 1), 4.0, requires_grad=True)
    root(a, batch_dims=1).backward(torch.tensor([[torch.inf], [1.0]]))
    assert not a.grad[0].isfinite()
    assert a.grad[1].item() == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.complex64])
def test_other_precisions(dtype):
    b = torch.ones(3, dtype=dtype, requires_grad=True)
    tx.fixed_point(lambda x: x / 4 + b, torch.zeros_like(b)).x.real.sum().backward()
    assert b.grad.tolist() == pytest.approx([4 / 3] * 3, rel=4 * max(torch.finfo(dtype).eps, 1e-5))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_state(shape):
    b, w = torch.ones(shape), torch.ones((), requires_grad=True)
    tx.fixed_point(lambda x: x / 2 + w * b, b, batch_dims=1).x.sum().backward()
    assert w.grad == 0


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_a_fixed_count_reads_nothing_back_in_either_pass(backward):
    b = torch.ones(4, 3, device="meta", requires_grad=True)  # has no values to read
    options = {"max_evals": 4, "batch_dims": 1, "check_every": None, "backward": backward}
    x = tx.fixed_point(lambda x: (x / 2 + b).tanh(), torch.zeros_like(b), **options).x
    assert grad(x.sum(), b)[0].is_meta


@pytest.mark.filterwarnings("ignore:`torch.jit.script", "ignore:The .grad attribute of a Tensor")
def test_a_solve_inside_a_compiled_function():
    a = scalar(4.0)
    torch.compile(lambda a: 3 * root(a), backend="eager")(a).backward()
    assert a.grad.item() == pytest.approx(0.75)
    assert torch.is_grad_enabled()


def test_only_the_auxiliary_output_has_a_parameter():
    w = scalar(3.0)
    solution = tx.fixed_point(lambda x: (x / 2 + 1, w * x), scalar(0.0), has_aux=True)
    assert not solution.x.requires_grad
    assert grad(solution.aux, w)[0].item() == pytest.approx(2)


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_aux_belongs_to_the_point_returned(backward):
    f = Slow()
    solution = tx.fixed_point(
        lambda x: (f(x), x.detach().clone()), f.x0, rtol=0.01, has_aux=True, backward=backward
    )
    assert torch.equal(solution.aux, solution.x)
    assert solution.evals == f.calls


def test_a_map_that_hides_x_from_autograd():
    b = scalar(1.0)
    x = tx.fixed_point(lambda x: x.detach() / 2 + b, scalar(0.0)).x
    assert x.item() == pytest.approx(2)
    with pytest.raises(NotImplementedError, match="cannot see"):
        x.backward()


def test_a_map_that_cannot_be_recorded_gets_a_note():
    b = scalar(1.0)
    with pytest.raises(RuntimeError, match="numpy") as caught:
        tx.fixed_point(lambda x: b + x.numpy().item() / 2, scalar(0.0))
    assert "no_grad" in caught.value.__notes__[0]


def test_an_exception_leaves_grad_mode_on():
    f = Slow()
    with pytest.raises(ZeroDivisionError):
        tx.fixed_point(lambda x: f(x) * (1 / (3 - f.calls)), f.x0)
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("x0", [0.0, np.zeros(())])
def test_states_that_cannot_carry_a_gradient(x0):
    b = scalar(1.0)
    with pytest.raises(TypeError, match="start from tensors"):
        tx.fixed_point(lambda x: b + float(x) / 2, x0)


@pytest.mark.parametrize(
    ("make", "error", "word"),
    [
        (lambda: root(scalar(1.0), backward="exact"), ValueError, "jacobian-free"),
        (lambda: root(scalar(1.0), backward={"rtol": 0.1}), TypeError, "Implicit"),
        (lambda: tx.Implicit("newton"), ValueError, "newton"),
        (lambda: tx.Implicit(rtol=-1), ValueError, "rtol"),
        (lambda: tx.Implicit(max_evals=0), ValueError, "max_evals"),
        (lambda: tx.Implicit(order=0), ValueError, "order"),
        (lambda: tx.Implicit(report=1), TypeError, "report"),
        (lambda: tx.Unrolled(0), ValueError, "steps"),
    ],
)
def test_wrong_options_are_named(make, error, word):
    with pytest.raises(error, match=word):
        make()
