"""The default beside plain iteration, on maps that defeat an unguarded Anderson loop."""

import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from benchmarks._suite import chandrasekhar, poisson_mixture_em
from tests.problems import randn

C, A = randn(20), randn(30, 30, seed=1) / 30**0.5


def point(*values):
    return torch.tensor(values, dtype=torch.float64)


def kinked_descent(x):
    """Mai and Johansson's example, on which Anderson acceleration cycles for ever."""
    return x - torch.where(x.abs() < 1, 25 * x, x / 10 + 24.9 * x.sign()) / 25


TRAPS = {
    "constant residual": (lambda x: x - (x - 3).clamp(-1, 1), 50 * C),
    "constant residual, one unknown": (lambda x: x - (x - 3).clamp(-0.1, 0.1), point(30.3)),
    "levelling residual": (lambda x: x - (x - 1).atan(), point(40)),
    "vanishing residual": (lambda x: x - (x - 1) * (-((x - 1) ** 2) / 2).exp(), point(3.5)),
    "dip of the residual": (lambda x: x + ((x * x + 0.01) * (3 - x)).clamp(max=3) / 10, point(-1)),
    "repelling origin": (lambda x: (2 * x).tanh(), 0.01 * C),
    "logistic map": (lambda x: 2.8 * x * (1 - x), point(0.01)),
    "kink, near": (kinked_descent, point(2.1)),
    "kink, far": (kinked_descent, point(300)),
    "Heron": (lambda x: (x + C * C / x) / 2, 100 + 0 * C),
    "Newton-Schulz": (lambda x: x @ (2 * torch.eye(30) - A @ x), A.T / 8),
    "square root": (torch.sqrt, 1e-6 * C.abs()),
    "squaring": (torch.square, 0.99 * C.sin()),
    "fast": (lambda x: 0.05 * (A @ x).tanh() + 1, 0 * A[0]),
    "constant": (lambda x: C, 0 * C),
    "delay line": (lambda x: torch.cat([point(1), x[:-1]]), torch.zeros(50).double()),
}


@pytest.mark.parametrize("name", TRAPS)
def test_the_default_finds_the_same_point_at_no_real_cost(name, kernels):
    f, x0 = TRAPS[name]
    plain, default = tx.fixed_point(f, x0, "plain"), tx.fixed_point(f, x0)
    assert default.evals <= 1.1 * plain.evals + 2
    assert_close(default.x, plain.x, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["constant residual", "levelling residual", "kink, far"])
@pytest.mark.parametrize("method", ["anderson", "rre", "tea"])
def test_a_stalled_method_goes_back_to_plain_iteration(name, method):
    f, x0 = TRAPS[name]
    assert_close(tx.fixed_point(f, x0, method).x, tx.fixed_point(f, x0, "plain").x)


def test_the_physical_root_of_the_h_equation_is_found():
    f, x0 = chandrasekhar()
    solution = tx.fixed_point(f, x0)
    # The two roots have the means 2 (1 ∓ √(1 − c)) / c; unguarded Anderson ends at the second.
    assert float(solution.x.mean()) == pytest.approx(2 * (1 - 0.01) / 0.9999, rel=1e-7)
    assert solution.evals < 40


def test_em_reaches_the_maximum_from_random_starts():
    f, _ = poisson_mixture_em()
    uniform = torch.rand(40, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    starts = point(0.05, 0.1, 0.1) + uniform * point(0.9, 10, 10)
    solution = tx.fixed_point(torch.vmap(f), starts, batch_dims=1, max_evals=300)
    means = solution.x[:, 1:].sort().values
    assert_close(means, point(1.2560951013, 2.6634043567).expand(40, 2), rtol=1e-6, atol=0)


@pytest.mark.parametrize("gain", [1.01, 1.5, -3.0])
def test_the_default_solves_linear_maps_that_diverge(gain):
    matrix = gain * (torch.eye(30) + 0.002 * A)
    solution = tx.fixed_point(lambda x: matrix @ x + A[0], 0 * A[0], rtol=1e-12, max_evals=150)
    assert_close(solution.x, torch.linalg.solve(torch.eye(30) - matrix, A[0]))


@pytest.mark.parametrize("f", [lambda x: 2.8 * x * (1 - x), lambda x: (2 * x).tanh()])
def test_no_start_ends_at_the_repelling_fixed_point(f):
    starts = torch.logspace(-4, -0.01, 200, dtype=torch.float64)
    assert_close(*(tx.fixed_point(f, starts, m, batch_dims=1).x for m in ("auto", "plain")))


def test_a_long_history_keeps_the_finite_termination_of_gmres(kernels):
    turn, shift = randn(80, 80, seed=2) / 13, randn(80, seed=3)
    matrix = 0.995 * torch.linalg.matrix_exp(0.4 * (turn - turn.T))
    assert tx.fixed_point(lambda x: matrix @ x + shift, 0 * shift).evals <= 1.5 * 80
