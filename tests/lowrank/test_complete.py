import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch
from tensorly.datasets import load_IL2data
from tensorly.decomposition import parafac

import tensorextrap as tx
from benchmarks._tensors import error, exact, sample
from tensorextrap.lowrank import complete
from tensorextrap.lowrank._als import ALS
from tensorextrap.lowrank._entries import Entries
from tensorextrap.lowrank._models import MODELS
from tensorextrap.lowrank._starts import leading_terms
from tensorextrap.lowrank._sweeps import FilledSweep


def problem(model="cp", shape=(10, 9, 8), rank=2, entries_per_freedom=8, seed=0):
    truth, freedom = exact(model, shape, rank, seed)
    return truth, sample(shape, entries_per_freedom * freedom, seed)


def from_tubes(factors):
    slices = factors.U * factors.S[..., None, :] @ factors.Vh
    return np.fft.irfft(slices, axis=0, norm="ortho").transpose(1, 2, 0)


@pytest.mark.parametrize(
    ("shape", "rank"), [((40, 30), 3), ((20,) * 3, 3), ((10,) * 4, 2), ((6,) * 5, 2)]
)
def test_five_entries_for_each_degree_of_freedom_are_enough(shape, rank):
    truth, observed = problem("cp", shape, rank, 5)
    result = complete(np.where(observed, truth, np.nan))
    assert error(result.x, truth, observed) < 1e-8
    assert np.array_equal(result.x[observed], truth[observed])
    assert isinstance(result, tx.Outcome)
    assert result.converged


@pytest.mark.parametrize(
    ("model", "shape", "rank", "expand"),
    [
        ("cp", (10, 9, 8), 2, tl.cp_to_tensor),
        ("tucker", (10, 9, 8), (2, 2, 2), tl.tucker_to_tensor),
        ("tt", (7, 6, 7, 6), (2, 2, 2), tl.tt_to_tensor),
        ("tsvd", (36, 34, 4), 2, from_tubes),
    ],
)
def test_each_model_finds_its_rank_and_returns_its_factors(model, shape, rank, expand):
    truth, observed = problem(model, shape, 2, 6)
    result = complete(truth * observed, observed, model=model)
    assert (result.model, result.rank) == (model, rank)
    assert np.allclose(expand(result.factors), truth)
    assert np.allclose(result.predict(np.nonzero(~observed)), truth[~observed])


@pytest.mark.parametrize("name", MODELS)
def test_extrapolation_reaches_the_fit_of_plain_sweeps_in_half_as_many(name):
    truth = torch.tensor(load_IL2data().tensor)
    entries = Entries.where(torch.tensor(sample(truth.shape, 1500, 0)) & ~truth.isnan(), truth)
    model = MODELS[name](entries.shape, True)
    start = model.from_terms(leading_terms(entries, 3, torch.Generator().manual_seed(0)))
    plain, fast = (ALS(FilledSweep(model, entries), start, 0.01) for _ in range(2))
    plain.run("plain", 60, lambda: False)
    assert fast.run("auto", 30, lambda: fast.objectives[-1] <= plain.objectives[-1])


def test_the_default_chooses_another_format_when_that_is_better():
    truth, observed = problem("tsvd", (24, 24, 16), 1, 6)
    noise = 0.1 * truth.std() * np.random.default_rng(5).normal(size=truth.shape)
    assert complete(truth + noise, observed).model == "tsvd"


def test_noise_is_averaged_out_and_measured():
    truth, observed = problem(shape=(15, 15, 15), entries_per_freedom=20)
    noisy = truth + 0.1 * truth.std() * np.random.default_rng(5).normal(size=truth.shape)
    result = complete(noisy, observed, model="cp")
    assert result.rank == 2
    assert error(result.x, truth, observed) < 0.04
    assert 0.07 < result.held_out_error < 0.14


def test_real_data_comes_out_better_than_with_tensorly():
    truth = load_IL2data().tensor
    observed = sample(truth.shape, truth.size // 2, 0) & ~np.isnan(truth)
    theirs = parafac(np.where(observed, truth, 0), 4, mask=observed.astype(float))
    ours = complete(truth, observed, model="cp")
    assert error(ours.x, truth, observed) < error(tl.cp_to_tensor(theirs), truth, observed)


def test_small_blocks_in_a_table_of_zeros_are_all_found():
    truth = np.zeros((40, 40))
    for block in range(4):
        truth[8 * block : 8 * block + 8, 8 * block : 8 * block + 8] = block + 1
    observed = sample(truth.shape, 1300, 0)
    assert error(complete(truth, observed).x, truth, observed) < 1e-6


def test_a_given_ridge_shrinks_singular_values_as_theory_says():
    left, right = (np.linalg.qr(np.random.default_rng(k).normal(size=(12, 3)))[0] for k in (0, 1))
    data = left * [9.0, 6, 3] @ right.T
    result = complete(data, rank=3, ridge=0.5, rtol=1e-12)
    shrunk = np.array([9, 6, 3]) - 0.5 * np.sqrt(np.mean(data**2))
    assert np.allclose(result.factors.weights, shrunk, atol=1e-4)


def test_a_rank_that_is_given_is_returned_even_if_it_is_too_high():
    truth, observed = problem()
    result = complete(truth, observed, rank=4)
    assert [factor.shape[1] for factor in result.factors.factors] == [4, 4, 4]
    assert error(result.x, truth, observed) < 1e-6


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_tensors_keep_their_kind_at_any_scale(scale, backend, device):
    truth, observed = problem()
    data, state = torch.tensor(scale * truth, device=device).float(), torch.get_rng_state()
    with tl.backend_context(backend):
        result = complete(data.requires_grad_(), observed)
        assert tl.get_backend() == backend
    assert (result.x.dtype, result.factors[1][0].device) == (torch.float32, data.device)
    assert error(result.x.cpu().double().numpy() / scale, truth, observed) < 1e-4
    assert torch.equal(torch.get_rng_state(), state)


def test_complex_and_masked_arrays():
    truth, observed = problem()
    truth = truth * np.exp(1j * np.arange(8))
    assert error(complete(np.ma.array(truth, mask=~observed)).x, truth, observed) < 1e-8


@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_table(value):
    observed = sample((8, 7), 40, 0)
    assert np.allclose(complete(value * observed, observed).x, value)


def test_coordinates_with_unused_slices():
    truth, observed = problem(shape=(12, 12, 12))
    indices, values = torch.tensor(1000 * np.argwhere(observed).T), torch.tensor(truth[observed])
    data = torch.sparse_coo_tensor(indices, values, (12_000,) * 3, check_invariants=True)
    result = complete(data)
    assert result.x is None
    assert np.allclose(result.predict(1000 * np.argwhere(~observed)), truth[~observed])


def test_coordinates_of_a_large_tensor():
    rng, shape = np.random.default_rng(0), (200, 200, 200)
    factors = rng.normal(size=(3, 200))
    indices = np.stack(np.unravel_index(rng.choice(200**3, 31_000, replace=False), shape))
    values = np.take_along_axis(factors, indices, 1).prod(0)
    data = torch.sparse_coo_tensor(indices[:, 1000:], values[1000:], shape, check_invariants=True)
    assert np.allclose(complete(data).predict(indices[:, :1000]), values[:1000])
    with pytest.raises(ValueError, match="needs a dense tensor"):
        complete(data, model="tsvd")


def test_scipy_matrices_and_a_row_with_no_entries():
    truth, observed = problem(shape=(20, 15), rank=1)
    observed[3] = False
    result = complete(scipy.sparse.coo_array((truth[observed], observed.nonzero()), truth.shape))
    assert np.allclose(result.predict([[3] * 15, range(15)]), np.delete(truth, 3, 0).mean(0))
    assert result.predict([-1, -1]) == pytest.approx(truth[-1, -1])
    assert "no observed entry" in result.message
    with pytest.raises(IndexError, match="outside axis 1"):
        result.predict([[0], [15]])


def test_failures_are_reported():
    noise = 5 + np.random.default_rng(0).normal(size=(40, 40))
    with pytest.warns(tx.ConvergenceWarning, match="little better than a mean"):
        assert not complete(noise, sample(noise.shape, 1000, 0)).converged
    with pytest.raises(tx.ConvergenceError, match="too few entries"):
        complete([[1, np.nan], [np.nan, 2]], on_failure="raise")
    with pytest.warns(tx.ConvergenceWarning, match="after 2 sweeps"):
        complete(*problem(), rank=2, ridge=0.1, max_evals=2)


REPEATED = scipy.sparse.coo_array(([1.0, 2.0], ([1, 1], [0, 0])), (2, 2))


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"data": np.ones(3)}, "two or more axes"),
        ({"data": np.full((3, 3), np.nan)}, "no entry"),
        ({"data": np.full((3, 3), np.inf)}, "infinite"),
        ({"data": REPEATED}, r"\(1, 0\) is given more than once"),
        ({"data": REPEATED, "observed": np.eye(2)}, "omit observed"),
        ({"data": scipy.sparse.coo_array(([1.0], ([0], [0])), (10**9, 2))}, "the limit"),
        ({"observed": np.ones((3, 4))}, "observed has shape"),
        ({"observed": np.full((3, 3), 0.5)}, "boolean"),
        ({"model": "svd"}, "'tucker'"),
        ({"rank": 0}, "rank"),
        ({"rank": (1, 2, 3), "model": "tucker"}, "2 numbers"),
        ({"ridge": -1}, "ridge"),
        ({"method": "fast"}, "fast"),
    ],
)
def test_bad_input_is_named(change, word):
    with pytest.raises(ValueError, match=word):
        complete(**{"data": np.eye(3)} | change)
