"""Derivatives of `root`, and of solves with a `scale`."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import tensorextrap as tx
from tests.implicit.test_exact import rand

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def cube_root(a, factor=1.0, **options):
    return tx.root(lambda x: factor * (x**3 - a), torch.ones_like(a), **options).x


def test_two_derivatives_match_finite_differences():
    def solve(w, b):
        return tx.root(lambda x: b - 3 * x - (x @ w).tanh(), 0 * b, rtol=1e-13, batch_dims=1).x

    inputs = rand(2, 2), rand(2, 2, seed=1)
    assert gradcheck(solve, inputs, check_forward_ad=True)
    assert gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [1.0, -1.0, 1e-12, -1e12])
@pytest.mark.parametrize("size", [1e-15, 1.0, 1e15])
def test_neither_sign_nor_units_matter(size, factor, dtype):
    a, solves = torch.linspace(1.5, 8, 6, dtype=dtype).requires_grad_(), []
    (size * cube_root(a, factor, backward=tx.Implicit(report=solves.append))).sum().backward()
    assert_close(a.grad / size, a.detach() ** (-2 / 3) / 3, rtol=1e-3, atol=0)
    assert solves[0].evals < 25


def test_transforms():
    a = torch.tensor([2.0, 8.0], dtype=torch.float64)
    slope = a ** (-2 / 3) / 3
    assert_close(vmap(grad(cube_root))(a), slope)
    assert_close(jacfwd(cube_root)(a), slope.diag())
    assert_close(jacrev(cube_root)(a), slope.diag())
    assert_close(vmap(hessian(cube_root))(a), -2 / 9 * a ** (-5 / 3))


def test_one_graph():
    a = torch.tensor([2.0, 8.0], requires_grad=True)
    (1e-12 * torch.compile(cube_root, fullgraph=True, backend="eager")(a, -1e6)).sum().backward()
    assert_close(1e12 * a.grad, a.detach() ** (-2 / 3) / 3, rtol=1e-3, atol=0)


def test_a_root_cannot_be_unrolled():
    with pytest.raises(ValueError, match="implicit"):
        cube_root(torch.ones(2), backward="unrolled")


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_derivatives_are_as_accurate_in_a_small_part_as_in_a_large_one(transform):
    mixing, b = 0.12 * rand(30, 30).detach(), rand(30, seed=1).detach()

    def solve(b, unit):
        scale = torch.where(torch.arange(30) < 15, unit, 1.0)
        x = tx.fixed_point(lambda x: scale * (mixing @ (x / scale) + b), 0 * b, scale=scale).x
        return x / scale

    units = torch.tensor([1e-9, 1e9], dtype=torch.float64)
    exact = torch.linalg.inv(torch.eye(30) - mixing)
    assert_close(vmap(transform(solve), (None, 0))(b, units), exact.expand(2, 30, 30))
