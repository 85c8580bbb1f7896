import math

import mpmath as mp
import numpy as np
import pytest
import torch

from tensorextrap.series import pade, pade_table

EXP = [1 / math.factorial(k) for k in range(21)]
COS = [1, 0, -1 / 2, 0, 1 / 24, 0, -1 / 720]


@pytest.mark.parametrize(("m", "n"), [(1, 1), (4, 2), (1, 5), (0, 3), (6, 6)])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6j])
def test_coefficients_match_mpmath(m, n, unit):
    with mp.workdps(50):
        expected = mp.pade([1 / mp.factorial(k) for k in range(m + n + 1)], m, n)
    found = pade([c * unit**k for k, c in enumerate(EXP)], m, n)
    for part, exact in zip((found.numerator, found.denominator), expected, strict=True):
        scaled = [float(c) * unit**k for k, c in enumerate(exact)]
        np.testing.assert_allclose(part.numpy(), scaled, rtol=1e-8)


def test_quickly_falling_coefficients_keep_their_degree():
    approximant = pade(EXP)
    assert approximant.degrees == (10, 10)
    assert approximant(5).item() == pytest.approx(math.exp(5), rel=1e-9)


@pytest.mark.parametrize(
    ("coefficients", "m", "n", "numerator", "denominator"),
    [
        ([0.3**k for k in range(9)], 4, 4, [1], [1, -0.3]),
        ([(k + 1) * 0.7**k for k in range(12)], 6, 5, [1], [1, -1.4, 0.49]),
        (COS, 1, 1, [1], [1]),
        (COS, 3, 3, [1, 0, -5 / 12], [1, 0, 1 / 12]),
        ([1, 2, 3, 0, 0, 0, 0], 3, 3, [1, 2, 3], [1]),
        ([0, 0, 0, 1, 1], 2, 2, [0], [1]),
        ([0, 0, 0], 1, 1, [0], [1]),
        ([1, 2, 3], 2, 0, [1, 2, 3], [1]),
    ],
)
def test_a_degenerate_table_lowers_the_degrees(coefficients, m, n, numerator, denominator):
    found = pade(coefficients, m, n)
    assert found.degrees == (len(numerator) - 1, len(denominator) - 1)
    assert found.numerator[: len(numerator)].tolist() == pytest.approx(numerator)
    assert found.denominator[: len(denominator)].tolist() == pytest.approx(denominator)


@pytest.mark.parametrize("count", [31, 49, 120])
@pytest.mark.parametrize("unit", [1, 1e-2])
def test_coefficients_like_factorials_do_not_blow_up(count, unit):
    approximant = pade([(-unit) ** k * math.factorial(k) for k in range(count)])
    assert approximant(1 / unit).item() == pytest.approx(0.5963473623231941, abs=4e-6)
    assert (approximant.poles.real < 0).all()


@pytest.mark.parametrize("radius", [1.2, 1e-3, 50])
@pytest.mark.parametrize("degree", [8, 13, 20, 40])
def test_every_pole_and_zero_of_a_logarithm_lies_on_its_cut(radius, degree):
    approximant = pade([1 / (k * radius**k) for k in range(1, 2 * degree + 2)])
    for roots in (approximant.poles / radius, approximant.zeros / radius):
        assert len(roots) >= 8
        assert (roots.imag.abs() < 1e-6).all()
        assert (roots.real > 1).all()
    assert approximant(-radius).item() == pytest.approx(math.log(2) / radius, rel=1e-11)


def test_noisy_coefficients_of_a_rational_function():
    noise = 1 + 1e-7 * np.random.default_rng(0).normal(size=21)
    approximant = pade([0.5**k + (-0.8) ** k for k in range(21)] * noise, rtol=1e-6)
    assert approximant.poles.tolist() == pytest.approx([-1.25, 2], rel=1e-5)


def test_roots_in_a_batch():
    approximant = pade(np.array([COS[:5], [0.5**k for k in range(5)]]).T)
    np.testing.assert_allclose(approximant.poles.abs(), [[12**0.5, 2], [12**0.5, np.inf]])
    np.testing.assert_allclose(approximant.zeros.abs(), [[2.4**0.5, np.inf]] * 2)


def test_the_whole_table_matches_mpmath():
    table = pade_table(EXP[:5])
    assert [len(row) for row in table] == [5, 4, 3, 2, 1]
    for m, row in enumerate(table):
        for n, entry in enumerate(row):
            p, q = mp.pade(EXP, m, n)
            expected = mp.polyval(p[::-1], 0.3) / mp.polyval(q[::-1], 0.3)
            assert entry(0.3).item() == pytest.approx(float(expected), rel=1e-13)


def test_a_batch_has_degrees_of_its_own(device):
    approximant = pade(torch.tensor([EXP[:7], COS, [1.0] * 7], device=device).T)
    assert [d.tolist() for d in approximant.degrees] == [[3, 2, 0], [3, 2, 1]]
    z = torch.tensor([[0.1], [0.2]], device=device)
    torch.testing.assert_close(approximant(z), torch.cat([z.exp(), z.cos(), 1 / (1 - z)], 1))


@pytest.mark.parametrize("c", [EXP[:5], COS[:5], [1, 2j, -1, 3, 1j]])
def test_gradcheck(c):
    c = torch.tensor(np.array(c), requires_grad=True)
    assert torch.autograd.gradcheck(lambda c: pade(c)(0.4), c)


def test_the_derivative_of_a_rational_function():
    rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    value = pade(rate ** torch.arange(7))(2)
    assert torch.autograd.grad(value, rate)[0].item() == pytest.approx(2 / 0.4**2)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="needs 5 coefficients, not 3"):
        pade([1, 1, 1], 2, 2)
    with pytest.raises(ValueError, match="finite"):
        pade([1, math.nan, 1])
