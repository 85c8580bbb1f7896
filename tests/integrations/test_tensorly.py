import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly.decomposition import parafac as reference

import tensorextrap as tx
from benchmarks.parafac import collinear


@pytest.fixture(params=["numpy", "pytorch"])
def backend(request):
    return request.param


@pytest.fixture
def parafac(backend):
    """Ours, called under each backend. The checks around it stay in NumPy."""

    def call(*arguments, **options):
        with tl.backend_context(backend):
            result = tx.integrations.parafac(*arguments, **options)
            assert tl.get_backend() == backend
        return result

    return call


def exact(shape, rank=2, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((n, rank)) for n in shape]
    if dtype is complex:
        factors = [f + 1j * rng.standard_normal(f.shape) for f in factors]
    return tl.cp_to_tensor((None, factors))


def error(model, data):
    weights, factors = model
    full = tl.cp_to_tensor((np.asarray(weights), [np.asarray(f) for f in factors]))
    return np.linalg.norm(full - data) / np.linalg.norm(data)


@pytest.mark.parametrize("shape", [(7, 6), (5, 6, 7), (30, 4, 3), (3, 4, 5, 4), (3, 2, 3, 2, 3)])
@pytest.mark.parametrize("masked", [False, True])
def test_plain_sweeps_are_tensorlys(parafac, shape, masked):
    rng = np.random.default_rng(0)
    data, start = rng.standard_normal(shape), tl.random.random_cp(shape, 2, random_state=1)
    options = {"init": start, "n_iter_max": 3, "tol": 0}
    theirs = tl.cp_to_tensor(reference(data, 2, **options))
    mask = np.ones(shape) if masked else None
    assert error(parafac(data, 2, mask=mask, method="plain", **options), theirs) < 1e-10


@pytest.mark.parametrize("seed", range(2))
def test_collinear_factors_with_gaps_reach_the_noise(parafac, seed):
    data = collinear((20, 20, 20), 3, 0.9, seed)
    mask = np.random.default_rng(seed).random(data.shape) < 0.5
    assert error(parafac(data, 3, mask=mask), data) < 0.011  # the noise is 0.01


def test_few_entries_at_the_true_rank_give_the_hidden_ones(parafac):
    truth = exact((15, 15, 15, 15), rank=3)
    mask = np.random.default_rng(1).random(truth.shape) < 0.05
    assert error(parafac(truth * mask, 3, mask=mask), truth) < 1e-8


def test_missing_entries_that_run_away_are_reported(parafac):
    data, mask = np.array([[1e-3, 1], [1, 0]]), np.array([[1, 1], [1, 0]])
    start = (None, [np.array([[1e-3], [1]]), np.array([[1], [1e3]])])
    with pytest.warns(tx.ConvergenceWarning, match="times as large"):
        parafac(data, 1, mask=mask, init=start)


def test_a_slice_with_no_entries_comes_out_zero(parafac):
    data, mask = exact((6, 7, 8)), np.ones((6, 7, 8), dtype=bool)
    mask[0] = False
    full = tl.cp_to_tensor(parafac(data, 2, mask=mask))
    assert np.allclose(full[mask], data[mask])
    assert not full[0].any()


def test_a_ridge_settles_a_slice_with_fewer_entries_than_the_rank(parafac):
    data, mask = exact((6, 7, 8)), np.ones((6, 7, 8), dtype=bool)
    mask[1].flat[1:] = False
    full = tl.cp_to_tensor(parafac(data, 2, mask=mask, l2_reg=1e-2))
    assert np.linalg.norm((full - data)[mask]) < 0.01 * np.linalg.norm(data)
    assert abs(full[1]).max() < abs(data).max()


def test_collinear_factors_take_a_fraction_of_the_sweeps(parafac):
    data = collinear((15, 15, 15), 3, 0.9, seed=0)
    model, errors = parafac(data, 3, return_errors=True)
    assert isinstance(model, tl.cp_tensor.CPTensor)
    assert all(isinstance(factor, np.ndarray) for factor in model.factors)
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] == pytest.approx(error(model, data))
    assert errors[-1] < error(reference(data, 3, n_iter_max=3 * len(errors), tol=0), data)


@pytest.mark.parametrize("dtype", [float, complex])
def test_missing_entries_are_recovered_whatever_they_hold(parafac, dtype):
    truth = exact((8, 9, 10), dtype=dtype)
    mask = np.random.default_rng(1).random(truth.shape) < 0.6
    data = np.where(mask, truth, np.nan)
    assert error(parafac(data, 2, mask=mask), truth) < 1e-7
    assert np.isnan(data[~mask]).all()


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_tensors_keep_their_kind_at_any_scale(parafac, scale, dtype, device):
    truth, state = scale * exact((5, 6, 7)), np.random.get_state()[1].copy()
    model = parafac(torch.tensor(truth, dtype=dtype, device=device), 2)
    assert {(f.dtype, f.device.type) for f in model.factors} == {(dtype, device.type)}
    assert error((model.weights.cpu(), [f.cpu().double() for f in model.factors]), truth) < 1e-5
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize("data", [exact((4, 5, 6), rank=1), np.ones((3, 4, 5), dtype=int)])
def test_a_rank_that_is_too_high(parafac, data):
    assert error(parafac(data, 3), data) < 1e-7


def test_zeros(parafac):
    assert not tl.cp_to_tensor(parafac(np.zeros((3, 4, 5)), 2)).any()


def test_normalised_factors_can_start_another_run(parafac):
    data = exact((5, 6, 7))
    model = parafac(data, 2, normalize_factors=True)
    assert np.allclose([np.linalg.norm(f, axis=0) for f in model.factors], 1)
    assert error(parafac(data, 2, init=model, n_iter_max=1, tol=None), data) < 1e-7


def test_ridge_shrinks_singular_values_as_theory_says(parafac):
    data = np.diag([5.0, 3.0, 0.1])
    model = parafac(data, 2, l2_reg=0.5, init="random", tol=1e-14)
    assert error(model, np.diag([4.5, 2.5, 0])) < 1e-6


def test_running_out_of_sweeps_warns(parafac):
    with pytest.warns(tx.ConvergenceWarning, match="after 4 sweeps"):
        parafac(collinear((8, 8, 8), 3, 0.9, seed=0), 3, n_iter_max=4)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"tensor": np.ones(3)}, "two or more axes"),
        ({"tensor": np.full((3, 3), np.nan)}, "NaN"),
        ({"mask": np.ones((3, 4))}, "mask has shape"),
        ({"mask": np.zeros((3, 3))}, "mask must"),
        ({"mask": np.full((3, 3), 0.5)}, "mask must"),
        ({"rank": 0}, "rank"),
        ({"init": "best"}, "best"),
        ({"init": (None, [np.ones((3, 1))] * 2)}, "shapes"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input_is_named(parafac, change, word):
    with pytest.raises(ValueError, match=word):
        parafac(**{"tensor": np.eye(3), "rank": 2} | change)
