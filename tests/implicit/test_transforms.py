"""torch.func and forward mode, against the same transforms of a long unrolled iteration."""

import pytest
import torch
from torch.autograd import forward_ad, functional
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vjp, vmap
from torch.testing import assert_close

import tensorextrap as tx
from tests.implicit.test_exact import rand, root

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")

W, B, MANY = 0.15 * rand(3, 3).detach(), rand(3, seed=1).detach(), rand(4, 3, seed=2).detach()


def step(x, b, w):
    return torch.tanh(x @ w + b)


def unrolled(b, w=W):
    x = torch.zeros(3, dtype=b.dtype)
    for _ in range(32):
        x = step(x, b, w)
    return x


def closure(b, w=W):
    return tx.fixed_point(lambda x: step(x, b, w), torch.zeros(3, dtype=b.dtype), rtol=1e-12).x


def with_args(b, w=W):
    return tx.fixed_point(step, torch.zeros_like(b), rtol=1e-12, args=(b, w)).x


def in_parts(b, w=W):
    def f(state):
        x = step(torch.cat([state["head"], state["tail"]]), b, w)
        return {"head": x[:1], "tail": x[1:]}, torch.cat([state["head"], state["tail"]])

    start = {"head": torch.zeros_like(B[:1]), "tail": torch.zeros_like(b[1:])}
    return tx.fixed_point(f, start, rtol=1e-12, has_aux=True).aux


def loss(solve):
    return lambda *inputs: solve(*inputs).sin().sum()


def dual(solve, b):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(solve(forward_ad.make_dual(b, MANY[0]))).tangent


def then_backward(function):
    w = W.clone().requires_grad_()
    return torch.autograd.grad(function(w).square().sum(), w)


TRANSFORMS = {
    "grad": lambda s: grad(loss(s), (0, 1))(B, W),
    "vmap": lambda s: vmap(s, 1, 1)(MANY.T),
    "jvp": lambda s: jvp(s, (B, W), (MANY[0], W.T)),
    "vjp": lambda s: vjp(s, B)[1](MANY[0]),
    "jacrev": lambda s: jacrev(s, 1)(B, W),
    "jacfwd": lambda s: jacfwd(s)(B),
    "hessian": lambda s: hessian(loss(s))(B),
    "per-sample gradients": lambda s: vmap(grad(loss(s), 1), (0, None))(MANY, W),
    "dual": lambda s: dual(s, B),
}
COMPOSITIONS = {
    "grad of vmap": lambda s: grad(loss(vmap(s)))(MANY),
    "jacrev of vmap": lambda s: jacrev(vmap(s))(MANY),
    "jacfwd of vmap": lambda s: jacfwd(vmap(s))(MANY),
    "vmap of jacrev": lambda s: vmap(jacrev(s))(MANY),
    "vmap of hessian": lambda s: vmap(hessian(loss(s)))(MANY),
    "vmap of vmap": lambda s: vmap(vmap(s, (1, None)), (None, 2))(MANY.T, torch.stack([W, -W], 2)),
    "an idle vmap": lambda s: vmap(lambda c: c * vmap(s)(MANY))(B),
    "jacfwd of jacfwd": lambda s: jacfwd(jacfwd(s))(B),
    "jacrev of jacfwd": lambda s: jacrev(jacfwd(s))(B),
    "jacrev of jacrev": lambda s: jacrev(jacrev(s))(B),
    "three derivatives": lambda s: jacfwd(jacrev(jacfwd(s)))(B),
    "backward of vmap": lambda s: then_backward(lambda w: vmap(s, (0, None))(MANY, w)),
    "backward of jacrev": lambda s: then_backward(lambda w: jacrev(s)(B, w)),
    "backward of hessian": lambda s: then_backward(lambda w: hessian(loss(s))(B, w)),
    "backward of dual": lambda s: then_backward(lambda w: dual(lambda b: s(b, w), B)),
    "grad without grad mode": lambda s: torch.no_grad()(vmap(grad(loss(s))))(MANY),
    "jvp without grad mode": lambda s: torch.no_grad()(jacfwd(s))(B),
    "dual without grad mode": lambda s: torch.no_grad()(dual)(s, B),
    "vmap in inference mode": lambda s: torch.inference_mode()(vmap(s))(MANY),
    "vectorised jacobian": lambda s: functional.jacobian(s, B, vectorize=True),
    "vectorised hessian": lambda s: functional.hessian(loss(s), B, vectorize=True),
}


@pytest.mark.parametrize("solve", [closure, with_args, in_parts])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_matches_unrolling(name, solve):
    assert_close(TRANSFORMS[name](solve), TRANSFORMS[name](unrolled))


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_composition_matches_unrolling(name):
    assert_close(COMPOSITIONS[name](closure), COMPOSITIONS[name](unrolled))


def test_results_carry_no_graph_of_ours():
    assert not jacrev(closure)(B).requires_grad
    assert not jacfwd(closure)(B).requires_grad


def test_a_solve_inside_a_map():
    def solve(a):
        return tx.fixed_point(lambda x: root(a + x, rtol=1e-14), torch.ones_like(a)).x

    a = torch.tensor([2.0, 6.0], dtype=torch.float64)  # x = (1 + √(1 + 4a)) / 2
    assert_close(vmap(grad(solve))(a), (1 + 4 * a) ** -0.5)
    assert_close(jacfwd(solve)(a).diagonal(), (1 + 4 * a) ** -0.5)


def test_a_complex_map_that_is_not_holomorphic():
    def solve(b):
        return tx.fixed_point(lambda x: 0.5j * x.conj() + b, torch.zeros_like(b)).x

    b, v = rand(2, 3, dtype=torch.complex128).detach()
    assert_close(jvp(solve, (b,), (v,))[1], (v + 0.5j * v.conj()) / 0.75)


def test_the_slices_of_a_vmap_are_solved_together_and_judged_apart():
    seen = {}

    def solve(rate):
        solution = tx.fixed_point(lambda x: rate * x + 1, torch.zeros(2), max_evals=9, history=True)
        seen.update(evals=solution.evals, status=solution.status.tolist())
        return solution.x, solution.converged, solution.history

    with pytest.warns(tx.ConvergenceWarning, match="1 of 3"):
        x, converged, history = vmap(solve)(torch.tensor([0.5, 1.0, 0.75]))
    assert_close(x[[0, 2], 0], torch.tensor([2.0, 4.0]))
    assert converged.tolist() == [True, False, True]
    assert history.shape == (3, 9)
    assert seen == {"evals": 10, "status": ["converged", "max_evals", "converged"]}


def test_a_projection_that_alone_depends_on_the_vmap():
    chain = W.softmax(1)

    def solve(mass):
        return tx.fixed_point(lambda x: x @ chain, B.exp(), project=lambda x: mass * x / x.sum()).x

    stationary = torch.linalg.matrix_power(chain, 50)[0]
    assert_close(vmap(solve)(B.exp()), B.exp()[:, None] * stationary)
    assert_close(vmap(jacfwd(solve))(B.exp()), stationary.expand(3, 3))


def test_a_backward_solve_is_reported_once():
    solves = []
    grad(lambda a: root(a, backward=tx.Implicit(report=solves.append)))(B[0].exp())
    assert len(solves) == 1


@pytest.mark.parametrize("transform", [grad, jacfwd])
def test_inexact_gradients(transform):
    def solve(b):
        return tx.fixed_point(lambda x: 0.8 * x + b, 0 * b, backward="unrolled").x

    expected = torch.full_like(B, (1 - 0.8**5) / 0.2)
    assert_close(vmap(transform(solve))(B), expected)
    assert_close(transform(lambda b: vmap(solve)(b).sum())(B), expected)


@pytest.mark.parametrize("transform", [grad, jacfwd])
def test_a_map_that_hides_x_raises(transform):
    with pytest.raises(NotImplementedError, match="cannot see"):
        transform(lambda b: tx.fixed_point(lambda x: x.detach() / 2 + b, 0 * b).x)(B[0])


def test_forward_mode_refuses_a_backward_pass_that_has_no_derivative():
    class Half(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x / 2)
        jvp = staticmethod(lambda ctx, v: v / 2)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, u: u / 2))

    with pytest.raises(NotImplementedError, match="once_differentiable"):
        dual(lambda b: tx.fixed_point(lambda x: Half.apply(x) + x / 4 + b, B).x, B)


def test_a_solve_on_numbers_is_a_constant():
    assert grad(lambda a: a * tx.fixed_point(lambda x: x / 2 + 1, 0.0).x)(B[0]) == pytest.approx(2)
    with pytest.raises(TypeError, match="start from tensors"):
        grad(lambda a: tx.fixed_point(lambda x: x / 2 + a, 0.0).x)(B[0])
    with pytest.raises(TypeError, match="start from tensors"):
        vmap(lambda a: tx.fixed_point(lambda x: x / 2 + a, 0.0).x)(B)


def test_an_exception_leaves_the_transforms_as_they_were():
    def guarded(b):
        with pytest.raises(ZeroDivisionError):
            tx.fixed_point(lambda x: (x / 2 + b) * (1 / int(not x.any())), torch.zeros_like(b))
        return b.square()

    assert_close(jvp(guarded, (B,), (B,))[1], 2 * B.square())
    assert torch.is_grad_enabled()
