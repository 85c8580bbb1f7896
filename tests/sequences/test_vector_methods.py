import numpy as np
import pytest
import torch

import tensorextrap as tx
from tests.sequences.definitions import exact, hankel, moments, precise, random_terms, ratio

EXACT_ON_AFFINE_MAPS = ["vea", "recursive-tea", "stea1", "stea2", "s-beta", "henrici"]


def value(terms, method, **options):
    return tx.extrapolate(terms, method, **options).value


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def affine(count, size, dtype=float, seed=0):
    """Iterates of x ← Ax + b, and the fixed point."""
    b, *rows = random_terms(size + 1, size, dtype=dtype, seed=seed)
    A = np.array(rows) / np.sqrt(size)
    s = [0 * b]
    for _ in range(count - 1):
        s.append(A @ s[-1] + b)
    return np.array(s), np.linalg.solve(np.eye(size) - A, b)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("k", [1, 3])
class TestDefinitions:
    @precise
    def test_topological(self, k, dtype):
        y, *terms = random_terms(2 * k + 2, 6, dtype=dtype)
        s = exact(terms)
        rows = hankel(moments(exact(y), s), k)
        for kind in (tx.RecursiveTEA, tx.STEA1, tx.TEA):
            assert_close(value(terms, kind(y=y)), ratio(s[: k + 1], rows))
        assert_close(value(terms, tx.STEA2(y=y)), ratio(s[k:], rows))
        assert_close(value(terms, "stea1"), value(terms, "tea"))

    @precise
    def test_s_beta(self, k, dtype):
        terms, y = random_terms(k + 2, 6, dtype=dtype), random_terms(k, 6, dtype=dtype, seed=1)
        expected = ratio(exact(terms)[:-1], [moments(u, exact(terms)) for u in exact(y)])
        assert_close(value(terms, tx.SBeta(y=y)), expected)
        assert_close(value(terms, tx.MMPE(y=y)), expected)
        assert_close(value(terms, "s-beta"), value(terms, "mpe"))

    @precise
    def test_h_algorithm(self, k, dtype):
        terms, g = random_terms(k + 1, 6, dtype=dtype), random_terms(k, k + 1, dtype=dtype, seed=1)
        assert_close(value(terms, tx.EAlgorithm(g=g)), ratio(exact(terms), exact(g)))

    @precise
    def test_henrici(self, k, dtype):
        terms = random_terms(k + 2, k, dtype=dtype)
        s = exact(terms)
        assert_close(value(terms, "henrici"), ratio(s[:-1], np.diff(s, axis=0).T))

    @precise
    def test_vector_aitken(self, k, dtype):
        terms = expected = random_terms(2 * k + 1, 6, dtype=dtype)
        for _ in range(k):
            windows = [exact(expected[n : n + 3]) for n in range(len(expected) - 2)]
            expected = [ratio(s[1:], [moments(s[2] - 2 * s[1] + s[0], s)]) for s in windows]
        assert_close(value(terms, "vector-aitken"), expected[0])

    @precise
    def test_vea_in_the_plane_is_the_complex_shanks_transformation(self, k, dtype):
        z = random_terms(2 * k + 1, dtype=complex)
        expected = ratio(exact(z)[: k + 1], hankel(np.diff(exact(z)), k))
        if dtype is complex:
            assert_close(value(z, "vea"), expected)
        else:
            assert_close(value(np.stack([z.real, z.imag], 1), "vea") @ [1, 1j], expected)


@pytest.mark.parametrize("method", EXACT_ON_AFFINE_MAPS)
@pytest.mark.parametrize("count", [7, 12])
def test_exact_on_the_kernel_at_any_scale(method, count, device):
    s, limit = affine(count, 3)
    scales = np.array([1, 1e-200, 1e200, 0])[:, None]
    terms = torch.tensor(s[:, None] * scales, device=device)
    found = value(terms, method, batch_dims=1).cpu().numpy()
    np.testing.assert_allclose(found, limit * scales, rtol=1e-8)


@pytest.mark.parametrize("method", EXACT_ON_AFFINE_MAPS[1:])
def test_exact_on_a_complex_map(method):
    s, limit = affine(7, 3, complex)
    assert_close(value(s, method), limit)


def test_henrici_survives_an_unknown_that_never_moves():
    s, limit = affine(5, 2)
    assert_close(value(np.c_[np.ones(5), s], "henrici"), np.r_[1, limit])


def test_each_entry_may_have_its_own_g():
    rates = np.array([0.5, -0.7, 0.9]) ** np.arange(2)[:, None]
    assert_close(value(4 + rates * [1, 2, 3], tx.EAlgorithm(g=rates[None])), [4, 4, 4])


@pytest.mark.parametrize("method", ["rre", "mpe", "bl-rre", "s-beta", "henrici"])
def test_a_lost_rank_does_not_pass_for_accuracy(method):
    x = [np.array([1.0, 1.0, 1.0])]
    for _ in range(11):
        x.append(np.cos(x[-1]))
    estimate = tx.extrapolate(x, method)
    error = abs(estimate.value - 0.7390851332151607)
    assert (error <= 10 * estimate.error).all()
    assert (error < abs(x[-1] - 0.7390851332151607) / 10).all()


@pytest.mark.parametrize(
    "method", [*EXACT_ON_AFFINE_MAPS, "vector-aitken", "aitken", "epsilon", "theta", "levin"]
)
def test_cycles_save_evaluations(method):
    rates = torch.tensor([0.99, 0.5, 0.3], dtype=torch.float64)

    def f(x):
        return rates * x + 0.01 * torch.cos(x)

    plain, fast = (tx.fixed_point(f, 0 * rates, m, max_evals=5000) for m in ("plain", method))
    assert fast.converged
    assert fast.evals < plain.evals / 3
    torch.testing.assert_close(fast.x, plain.x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("gap", [0, 1e-14])
@precise
def test_the_h_algorithm_jumps_over_a_breakdown(gap):
    terms, g = random_terms(4, 6), random_terms(3, 4, seed=1)
    g[0, 2] = g[0, 1] + gap  # the first column of the recursion divides by their difference
    assert_close(value(terms, tx.EAlgorithm(g=g)), ratio(exact(terms), exact(g)))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("algebra", [tx.Block(), tx.Block(0), tx.TProduct(block=True)])
def test_the_recursive_block_tet_is_the_direct_one(algebra, dtype):
    y, *terms = random_terms(8, 9, 2, 3, dtype=dtype).swapaxes(
        1, 2 if algebra == tx.Block(0) else 1
    )
    expected = value(terms, tx.TEA(y=y, algebra=algebra))
    assert_close(value(terms, tx.RecursiveBlockTEA(y=y, algebra=algebra)), expected)


@pytest.mark.parametrize("algebra", [tx.Global(), tx.Block()])
def test_general_auxiliary_sequences(algebra):
    s, y = random_terms(5, 9, 2), random_terms(3, 9, 2, seed=1)
    g = [np.diff(s, axis=0)[i : i + 2] for i in range(3)]
    for test, method in (("rre", tx.RRE), ("mpe", tx.MPE)):
        assert_close(
            value(s[:2], tx.VPE(g=g, y=test, algebra=algebra)), value(s, method(algebra=algebra))
        )
    assert_close(
        value(s[:2], tx.VPE(g=g, y=y, algebra=algebra)), value(s, tx.MMPE(y=y, algebra=algebra))
    )
    g = random_terms(3, 4, 9, 2, seed=2)
    assert_close(value(y[0] + 2 * g[0] - g[1] + g[2], tx.VPE(g=g, algebra=algebra)), y[0])
