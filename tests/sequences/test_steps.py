"""Values at known steps."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorextrap as tx

ORDERS = np.linspace(0.5, 4, 15)


@pytest.mark.parametrize("steps", [[0.1, 0.4, 0.2], [1 / 10, 1 / 15, 1 / 24], [3e-9, 7e-8, 2e-9]])
def test_three_values_determine_any_order(steps, device):
    values = 2 - (np.array(steps)[:, None] / max(steps)) ** ORDERS
    estimate = tx.extrapolate(torch.tensor(values, device=device), steps=steps)
    np.testing.assert_allclose(estimate.order.cpu(), ORDERS, rtol=1e-8)
    np.testing.assert_allclose(estimate.value.cpu(), 2, rtol=1e-9)


@pytest.mark.parametrize("steps", [None, [4, 2, 1]])
def test_three_grids_get_the_grid_convergence_index(steps):
    estimate = tx.extrapolate([0.96178, 0.96854, 0.97050], steps=steps)
    assert estimate.value == pytest.approx(0.9713, abs=1e-6)
    assert 0.0009 < estimate.error < 0.0015


@pytest.mark.parametrize("values", [[1.1, 0.95, 1.02], [1.0, 1.1, 1.5]])
def test_values_that_oscillate_or_diverge_have_no_order(values):
    estimate = tx.extrapolate(values, steps=[4, 2, 1])
    assert np.isnan(estimate.order)
    assert estimate.error > np.ptp(values)


@pytest.mark.parametrize("first", [1, 4 / 3, 2])
def test_more_values_in_any_order_remove_more_powers(first):
    rng = np.random.default_rng(0)
    h = rng.permutation(0.3 * 0.6 ** np.arange(7) * rng.uniform(0.9, 1.1, 7))[:, None]
    values = 1 + h**first * np.exp(h * np.linspace(-1, 1, 20))
    estimate = tx.extrapolate(values, steps=h[:, 0])
    assert (abs(estimate.value - 1) <= 10 * estimate.error).all()
    assert (abs(estimate.value - 1) < abs(values - 1).min(0) / 10).all()
    np.testing.assert_allclose(estimate.order, first, atol=0.1)


def test_steps_too_small_for_the_arithmetic_are_left_out():
    h, x = 0.5 ** np.arange(1.0, 61)[:, None], np.linspace(0.1, 1.4, 20)
    estimate = tx.extrapolate((np.sin(x + h) - np.sin(x)) / h, steps=h[:, 0])
    np.testing.assert_allclose(estimate.value, np.cos(x), atol=1e-11)
    np.testing.assert_allclose(estimate.order, 1, atol=0.05)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_low_order_takes_the_steps_nearest_zero(order):
    values, h = np.array([0.9, 0.74, 0.61])[order], np.array([1, 3, 5])[order]
    assert tx.extrapolate(values, tx.Richardson(1, nodes=h)).value == pytest.approx(0.98)
    assert tx.extrapolate(values, tx.Richardson(1), steps=h).value == pytest.approx(0.98)


@pytest.mark.parametrize("steps", [np.linspace(1, 3, 20), np.repeat([1, 2, 3, 4], 5)])
@pytest.mark.parametrize("how", ["scatter", "noise", "nodes"])
def test_noisy_values_are_fitted(steps, how):
    noise = 0.01 * np.random.default_rng(1).normal(size=(20, 200))
    values = 0.5 - 0.05 * steps[:, None] + noise
    named = how == "nodes" and len(set(steps)) == 20
    options = {"method": tx.Richardson(nodes=steps)} if named else {"steps": steps}
    estimate = tx.extrapolate(values, noise=0.01 if how == "noise" else None, **options)
    errors, line = abs(estimate.value - 0.5), abs(np.polyfit(steps, values, 1)[1] - 0.5)
    assert np.median(errors) < 1.3 * np.median(line)
    assert 0.005 < np.median(estimate.error) < 0.02
    assert np.mean(errors <= 10 * estimate.error) >= 0.99


def test_each_value_may_have_its_own_noise():
    h, sigma = np.arange(1.0, 7), np.array([1, 1, 50, 1, 2, 1]) * 1e-3
    values = 1 + 0.1 * h + sigma * np.array([0.5, -1, 1, 0.3, -0.4, 0.6])
    expected = np.polyfit(h, values, 1, w=1 / sigma)[1]
    assert tx.extrapolate(values, steps=h, noise=sigma).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("method", ["auto", "epsilon", tx.Aitken(1)])
def test_noise_without_steps_widens_the_error(method):
    assert 1e-4 < tx.extrapolate(1 + 0.6 ** np.arange(12), method, noise=1e-3).error < 0.2


def test_a_data_frame_is_read_by_rows():
    n = np.arange(12)
    frame = pd.DataFrame({1: 2 + 0.5**n, 2: 3 - 0.7**n, 3: 0 * n + 4})
    np.testing.assert_allclose(tx.extrapolate(frame).value, [2, 3, 4])
    assert tx.extrapolate(frame[1], steps=pd.Series(0.5**n)).value == pytest.approx(2)
    with pytest.raises(TypeError, match=r"\['label'\]"):
        tx.extrapolate(frame.assign(label="a"))


@pytest.mark.parametrize("noise", [None, 1e-2])
def test_gradcheck(noise):
    h = torch.tensor([0.5, 0.3, 0.2, 0.1], dtype=torch.float64)
    values = (1 + h**1.3).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda u: tx.extrapolate(u, steps=h, noise=noise).value,
        values,
        eps=1e-9,
        atol=1e-4,
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": [1, 2]}, "each of 3 terms"),
        ({"steps": [1, 0, 2]}, "positive"),
        ({"steps": [1, 1, 2]}, "3 different steps"),
        ({"steps": [1, 2, 4], "method": tx.Richardson(ratio=2)}, "not both"),
        ({"noise": -1}, "zero or positive"),
        ({"noise": [1, 2]}, "each of the 3 terms"),
        ({"noise": 1, "method": "rre"}, "scalar methods"),
    ],
)
def test_misuse_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        tx.extrapolate([1.0, 0.5, 0.3], **options)
