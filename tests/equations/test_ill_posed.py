import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

import tensorextrap as tx
from tensorextrap.equations import solve_ill_posed


def midpoints(low, high, n):
    return low + (np.arange(n) + 0.5) * (high - low) / n


def baart(m=64, n=64):
    t = midpoints(0, np.pi, n)
    return np.exp(np.outer(midpoints(0, np.pi / 2, m), np.cos(t))) * np.pi / n, np.sin(t)


def phillips(n=64):
    """Its solution is even, so every second coefficient vanishes."""
    t = midpoints(-6, 6, n)
    bump = lambda x: (abs(x) < 3) * (1 + np.cos(np.pi * x / 3))  # noqa: E731
    return bump(t[:, None] - t), bump(t)


def blur(n=64):
    t = midpoints(0, 1, n)
    return np.exp(-200 * (t[:, None] - t) ** 2), 1.0 * (abs(t - 0.3) < 0.1) + (t > 0.7)


def noisy(b, level, draws):
    noise = np.random.default_rng(0).standard_normal((len(b), draws))
    return b[:, None] + noise * level * np.linalg.norm(b) / np.linalg.norm(noise, axis=0)


def unfold(tensor):
    """The frontal slices, one below the other."""
    return np.concatenate(np.moveaxis(tensor, -1, 0))


def circulant(A):
    return np.hstack([unfold(np.roll(A, k, -1)) for k in range(A.shape[-1])])


@pytest.mark.parametrize("index", [1, 2, 4])
def test_the_closed_form_is_rre_of_the_tsvd_sequence(index, device):
    A, b = (torch.tensor(a, device=device) for a in (scipy.linalg.hilbert(9), np.cos(range(9))))
    sequence = [solve_ill_posed(A, b, method="plain", index=k).x for k in range(1, index + 2)]
    sigma = torch.linalg.svdvals(A)
    assert_allclose(sequence[-1].cpu(), (A.pinverse(0.9 * sigma[index] / sigma[0]) @ b).cpu())
    expected = tx.extrapolate([0 * b, *sequence], tx.RRE(order=index)).value
    assert_allclose(solve_ill_posed(A, b, index=index).x.cpu(), expected.cpu(), rtol=1e-7)


@pytest.mark.parametrize("tubes", [3, 4])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_over_the_t_product_it_is_rre_with_tubes_for_coefficients(tubes, imaginary):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((6, 5, tubes)), rng.standard_normal((6, tubes))
    b = b + imaginary * b[::-1]
    sequence = [solve_ill_posed(A, b, method="plain", index=k).x for k in range(1, 6)]
    assert_allclose(unfold(sequence[-1]), np.linalg.lstsq(circulant(A), unfold(b), rcond=None)[0])
    terms = [0 * sequence[0], *sequence[:4]]
    result = solve_ill_posed(A, b, index=3)
    assert result.x.dtype == b.dtype
    assert_allclose(result.x, tx.extrapolate(terms, tx.RRE(order=3, algebra=tx.TProduct())).value)
    misfit = circulant(A) @ unfold(result.x) - unfold(b)
    assert result.residual == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(b))


@pytest.mark.parametrize("problem", [baart(), baart(90, 12), baart(40, 64), phillips(), blur()])
@pytest.mark.parametrize("level", [1e-2, 1e-4])
def test_the_automatic_stop_comes_close_to_the_best_truncation(problem, level):
    A, exact = problem
    b = noisy(A @ exact, level, 40)
    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    sequence = np.cumsum(Vh[:, :, None] * (U.T @ b / sigma[:, None])[:, None], 0)
    best = np.linalg.norm(sequence - exact[:, None], axis=1).min(0)
    result = solve_ill_posed(A, b)
    errors = np.linalg.norm(result.x - exact[:, None], axis=0)
    assert np.median(errors / best) < 2
    assert errors.max() < 0.5 * np.linalg.norm(exact)
    assert_allclose(solve_ill_posed(A, b[:, 7]).x, result.x[:, 7], atol=1e-9)


def test_the_t_product_stop_deblurs_along_both_axes():
    rows, profile = blur(32)
    tube = np.exp(-(np.minimum(np.arange(16), 16 - np.arange(16)) ** 2) / 8)
    A, exact = rows[:, :, None] * tube, np.outer(profile, 1 + np.sin(np.arange(16) * np.pi / 8))
    b = noisy(circulant(A) @ unfold(exact), 1e-3, 1).reshape(16, 32).T
    error = np.linalg.norm(solve_ill_posed(A, b).x - exact) / np.linalg.norm(exact)
    assert error < 0.25
    assert np.linalg.norm(solve_ill_posed(A, b, method="plain", index=10).x - exact) > 10


@pytest.mark.parametrize(("units", "data_units"), [(1e-20, 1e-20), (1e20, 1e20), (1, 1e25)])
def test_units_do_not_matter_in_single_precision(units, data_units):
    A, exact = baart()
    b = noisy(A @ exact, 1e-2, 1)[:, 0]
    scaled = solve_ill_posed((units * A).astype("f4"), (data_units * b).astype("f4"))
    assert_allclose(scaled.x * (units / data_units), solve_ill_posed(A, b).x, atol=1e-3)


def test_the_filter_factors_are_those_of_the_survey():
    A, b = scipy.linalg.hilbert(9), np.cos(range(9))
    U, sigma, _ = np.linalg.svd(A)
    weights = (sigma / (U.T @ b))[:5] ** 2
    expected = [weights[j + 1 :].sum() / weights.sum() for j in range(9)]
    assert_allclose(solve_ill_posed(A, b, index=4).filter_factors, expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["rre", "plain"])
@pytest.mark.parametrize("tubes", [(), (4,), (5,)])
def test_the_filter_factors_rebuild_the_solution(method, tubes):
    rng = np.random.default_rng(0)
    A = baart(20, 16)[0].reshape(20, 16, *[1] * len(tubes)) * (1 + rng.random(tubes))
    b = A.sum(1, keepdims=True) + 1e-3 * rng.standard_normal((20, 3, *tubes))
    result = solve_ill_posed(A, b, method=method)
    assert result.filter_factors.shape == (16, 3, *tubes)
    slices, data, x = (np.fft.fft(np.atleast_3d(each)) for each in (A, b, result.x))
    for k, factors in enumerate(np.moveaxis(np.atleast_3d(result.filter_factors), -1, 0)):
        U, sigma, Vh = np.linalg.svd(slices[..., k], full_matrices=False)
        steps = factors * (U.conj().T @ data[..., k]) / sigma[:, None]
        assert_allclose(Vh.conj().T @ steps, x[..., k], atol=1e-8)
    alone = solve_ill_posed(A, b[:, 1], method=method)
    assert_allclose(alone.filter_factors, result.filter_factors[:, 1], atol=1e-9)
    assert (bool(alone.converged), alone.evals) == (True, alone.index)


def test_a_solution_that_overflows_has_not_converged():
    A, b = 1e-30 * np.eye(2, dtype="f4"), np.full(2, 1e30, "f4")
    with pytest.warns(tx.ConvergenceWarning, match="overflows"):
        assert not solve_ill_posed(A, b, index=2).converged


def test_exact_and_empty_data():
    A, exact = baart()
    assert_allclose(solve_ill_posed(A, A @ exact).x, exact, atol=0.05)
    assert_allclose(solve_ill_posed(np.eye(3), [1, 0, 3], noise=0).x, [1, 0, 3])
    nothing = solve_ill_posed(A, 0 * exact)
    assert (nothing.x.any(), nothing.index, nothing.residual) == (False, 0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "too few small singular values"),
        ({"b": np.ones(5)}, r"needs \(20,\)"),
        ({"A": np.ones(20)}, r"\(m, n\) or \(m, n, p\)"),
        ({"b": np.full(20, np.nan)}, "b holds NaN"),
        ({"index": 21}, "from 1 to 20"),
        ({"method": "mpe"}, "'rre'"),
        ({"noise": -1}, "noise must be"),
        ({"tol": 1}, "tol must"),
        ({"rtol": 0}, "tol must"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve_ill_posed(**{"A": np.eye(20), "b": np.ones(20)} | options)
