import math

import numpy as np
import pytest
import scipy.integrate
import torch

import tensorextrap as tx
from tensorextrap.series import romberg


@pytest.mark.parametrize(
    ("f", "a", "b", "exact"),
    [
        (torch.exp, 0, 1, math.e - 1),
        (torch.exp, 1, 0, 1 - math.e),
        (torch.sin, -2, 2, 0),
        (lambda x: 3, 0, 2, 6),
        (lambda x: torch.sin(16 * x) ** 2, 0, math.pi, math.pi / 2),
        (lambda x: 1e-30 / (1 + 25 * x * x), -1, 1, 0.4e-30 * math.atan(5)),
        (lambda z: 1 / z, 1, 1j, 0.5j * math.pi),
    ],
)
def test_known_integrals(f, a, b, exact):
    integral = romberg(f, a, b)
    assert integral.converged
    assert abs(integral.value - exact) <= 10 * integral.error < 1e-10 * (abs(exact) or 1)


def test_each_point_is_evaluated_once_and_the_rule_is_scipys():
    seen = []
    integral = romberg(lambda x: seen.append(x) or x.cos(), 0, 3)
    points = torch.cat(seen).sort().values.numpy()
    assert len(np.unique(points)) == len(points) == integral.evals <= 257
    grid = points[points * 2**20 / 3 % 1 == 0]  # the others confirm the result
    expected = scipy.integrate.romb(np.cos(grid), grid[1])
    assert integral.value.item() == pytest.approx(expected, rel=1e-13)
    assert integral.table[1][0].item() == pytest.approx((1 + 4 * np.cos(1.5) + np.cos(3)) / 2)


@pytest.mark.parametrize("frequency", [32, 64, 96, 128])
@pytest.mark.parametrize("amplitude", [1, 1e-8])
def test_an_aliased_wave_is_noticed_off_the_grid(frequency, amplitude):
    integral = romberg(lambda x: x + amplitude * (frequency * x).cos(), 0, 2 * math.pi)
    assert integral.x.item() == pytest.approx(2 * math.pi**2, rel=1e-12)


def test_an_aliased_wave_on_too_few_levels_is_not_converged():
    with pytest.raises(tx.ConvergenceError, match="not converged"):
        romberg(lambda x: (64 * x).cos(), 0, 2 * math.pi, max_levels=5, on_failure="raise")


def test_batches_of_bounds_and_of_integrands(device):
    b, powers = torch.tensor([1.0, 2.0], device=device), torch.arange(3, device=device)
    integral = romberg(lambda x: x[..., None] ** powers, 0, b)
    torch.testing.assert_close(integral.value, b[:, None] ** (powers + 1) / (powers + 1))


def test_failure_warns_with_an_honest_error():
    with pytest.warns(tx.ConvergenceWarning, match="257 points"):
        integral = romberg(torch.sqrt, 0, 1, max_levels=8)
    assert not integral.converged
    assert abs(integral.value - 2 / 3) < integral.error
    with pytest.warns(tx.ConvergenceWarning, match="not finite"):
        assert romberg(torch.log, 0, 1).error == math.inf


def test_gradcheck():
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.7, 0.1, 1.2)]
    assert torch.autograd.gradcheck(
        lambda c, a, b: romberg(lambda x: torch.exp(c * x), a, b).value, inputs
    )


def test_misuse_is_named():
    with pytest.raises(ValueError, match="finite"):
        romberg(torch.exp, -math.inf, 0)
    with pytest.raises(ValueError, match="a value for each point"):
        romberg(lambda x: torch.ones(3), 0, 1)
