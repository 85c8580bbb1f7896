"""Rows that are given as a batch but depend on each other."""

import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tests.problems import randn


def path_graph(dtype=torch.float64):
    links = torch.diag(torch.ones(19, dtype=dtype), 1)
    x = torch.zeros(20, 4, dtype=dtype)
    x[0] = 1
    return lambda z, x=x: torch.tanh(0.475 * (links + links.T) @ z + x), x


@pytest.mark.parametrize("method", ["auto", "anderson", "plain", "rre"])
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_a_converged_result_holds_at_the_whole_point(method, dtype, rtol, kernels):
    f, x = path_graph(dtype)
    solution = tx.fixed_point(f, 0 * x, method, batch_dims=1)
    residuals = (f(solution.x) - solution.x).norm(dim=1)
    assert (residuals <= rtol * f(solution.x).norm(dim=1)).all()
    assert_close(solution.residual, residuals, rtol=1e-4, atol=0)
    assert_close(solution.x, tx.fixed_point(f, 0 * x).x, rtol=0, atol=100 * rtol)


def test_the_gradient_is_that_of_the_whole_problem():
    cell, x = path_graph()
    x.requires_grad_()
    z = tx.nn.FixedPoint(cell)(torch.zeros_like(x), x)
    unrolled = torch.zeros_like(x)
    for _ in range(500):
        unrolled = cell(unrolled, x)
    assert_close(*(torch.autograd.grad(it[5].sum(), x)[0] for it in (z, unrolled)))


def test_a_coupled_root():
    f, x = path_graph()
    assert_close(
        tx.root(lambda z: f(z) - z, 0 * x, atol=1e-12, batch_dims=1).x, tx.fixed_point(f, 0 * x).x
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_cut_off_solve_calls_a_wrong_row_converged(seed):
    mix, shift = 0.2 * randn(6, 6, seed=seed), randn(6, 3, seed=9) * (torch.arange(6) < 2)[:, None]
    for budget in range(2, 40, 3):
        options = {"batch_dims": 1, "max_evals": budget, "on_failure": "ignore"}
        solution = tx.fixed_point(lambda z: (mix @ z + shift).tanh(), 0 * shift, **options)
        image = (mix @ solution.x + shift).tanh()
        truly = (image - solution.x).norm(dim=1) <= 1e-10 * image.norm(dim=1)
        assert truly[solution.converged].all()


@pytest.mark.parametrize("check_every", [1, None])
def test_a_failure_names_batch_dims(check_every):
    f, x = path_graph()
    options = {"max_evals": 25, "check_every": check_every, "on_failure": "ignore"}
    solution = tx.fixed_point(f, 0 * x, batch_dims=1, **options)
    assert tx.Status.COUPLED in solution.status
    assert "batch_dims" in solution.message


def test_rounding_noise_is_not_taken_for_coupling():
    rates, generator = torch.linspace(0, 0.95, 200).view(50, 4), torch.Generator().manual_seed(0)

    def noisy(x):
        return (rates * x + 1) * (1 + 1e-7 * torch.randn(x.shape, generator=generator))

    options = {"batch_dims": 1, "max_evals": 60, "check_every": None}
    assert tx.fixed_point(noisy, 0 * rates, **options).converged.all()
