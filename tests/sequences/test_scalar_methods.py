import math

import mpmath as mp
import numpy as np
import pytest
import torch

import tensorextrap as tx
from tensorextrap._kernels import fused
from tests.sequences.definitions import exact, hankel, precise, random_terms, ratio

NAMES = ["aitken", "epsilon", "theta", "levin", "levin-t", "levin-v"]
N = np.arange(1.0, 21)
ALTERNATING = (-1) ** (N + 1) / N


def value(terms, method):
    return tx.extrapolate(terms, method).value


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("k", [1, 2, 4])
class TestDefinitions:
    @precise
    def test_shanks(self, k, dtype):
        s = random_terms(2 * k + 1, dtype=dtype)
        expected = ratio(exact(s)[: k + 1], hankel(np.diff(exact(s)), k))
        assert value(s, "epsilon") == value(s, "shanks") == pytest.approx(expected, rel=1e-11)

    @precise
    def test_iterated_aitken(self, k, dtype):
        s = expected = random_terms(2 * k + 1, dtype=dtype)
        for _ in range(k):
            u = exact(expected)
            expected = [ratio(u[n : n + 2], [np.diff(u[n : n + 3])]) for n in range(len(u) - 2)]
        assert value(s, "aitken") == pytest.approx(expected[0], rel=1e-11)

    @precise
    @pytest.mark.parametrize("variant", "tuv")
    def test_levin(self, k, dtype, variant):
        s = random_terms(k + 2 + (variant == "v"), dtype=dtype)
        a, n = np.diff(exact(s)), exact(np.arange(2, k + 3))
        omega = a[:-1] * a[1:] / -np.diff(a) if variant == "v" else a * n ** (variant == "u")
        expected = ratio(exact(s)[1 : k + 2], [omega / n**i for i in range(k)])
        assert value(s, tx.Levin(variant=variant)) == pytest.approx(expected, rel=1e-11)

    @precise
    def test_weniger(self, k, dtype):
        s = random_terms(k + 2, dtype=dtype)
        omega = np.diff(exact(s))
        rows = [[w / mp.rf(n + 1, i) for n, w in enumerate(omega)] for i in range(k)]
        assert value(s, "weniger") == pytest.approx(ratio(exact(s)[:-1], rows), rel=1e-11)

    @precise
    def test_levin_sidi(self, k, dtype):
        s = random_terms(2 * k + 3, dtype=dtype)
        a, n = np.diff(exact(s)), exact(np.arange(2, 2 * k + 3))
        rows = [g / n**i for i in range(k) for g in (n * a[:-1], n * n * np.diff(a))]
        assert value(s, "levin-sidi") == pytest.approx(ratio(exact(s)[1:-1], rows), rel=1e-10)

    @precise
    def test_iterated_shanks(self, k, dtype):
        s = expected = random_terms(4 * k + 1, dtype=dtype)
        for _ in range(k):
            windows = np.lib.stride_tricks.sliding_window_view(exact(expected), 5)
            expected = [ratio(u[:3], hankel(np.diff(u), 2)) for u in windows]
        assert value(s, "iterated-shanks") == pytest.approx(expected[0], rel=1e-10)

    @precise
    def test_e_algorithm(self, k, dtype):
        s, g = random_terms(k + 1, dtype=dtype), random_terms(k, k + 1, dtype=dtype, seed=1)
        assert value(s, tx.EAlgorithm(g=g)) == pytest.approx(ratio(exact(s), exact(g)), rel=1e-11)

    @precise
    @pytest.mark.parametrize("exponents", [(1, 2, 3, 4), (2, 4, 6, 8), (0.5, 2, 2.25, 3)])
    @pytest.mark.parametrize("steps", ["nodes", "ratio"])
    def test_richardson(self, k, dtype, exponents, steps):
        s = random_terms(k + 1, dtype=dtype)
        h = 1 / np.sqrt(N[: k + 1]) if steps == "nodes" else 3 ** -N[: k + 1]
        method = tx.Richardson(exponents=exponents, **{steps: h if steps == "nodes" else 3})
        expected = ratio(exact(s), [exact(h) ** p for p in exponents[:k]])
        assert value(s, method) == pytest.approx(expected, rel=1e-10)

    @precise
    @pytest.mark.parametrize("nodes", [None, N**1.5])
    def test_rho(self, k, dtype, nodes):
        s = random_terms(2 * k + 1, dtype=dtype)
        nodes = None if nodes is None else nodes[: len(s)]
        x, u = exact(N[: len(s)] if nodes is None else nodes), exact(s)
        rows = [row for i in range(1, k + 1) for row in (x**-i, u * x**-i)]
        assert value(s, tx.Rho(nodes=nodes)) == pytest.approx(ratio(u, rows), rel=1e-10)

    @precise
    def test_theta(self, k, dtype):
        """θ has no determinant beyond order 1, so this is its defining recursion."""
        s = random_terms(3 * k + 1, dtype=dtype)
        even, odd = exact(s), np.zeros(len(s) + 1)
        for _ in range(k):
            odd = odd[1 : len(even)] + 1 / np.diff(even)
            d = 1 / np.diff(odd)
            even = even[1:-2] - np.diff(even)[1:-1] / np.diff(d) * d[:-1]
        assert value(s, "theta") == pytest.approx(complex(even[0]), rel=1e-10)


@pytest.mark.parametrize(
    ("method", "remainder"),
    [
        ("aitken", 2 * 0.9 ** N[:3]),
        ("aitken", (-3) ** N[:3]),
        ("epsilon", (0.8**N + (-0.5) ** N * (1 + N))[:7]),
        ("rho", ((N + 2) / (N**2 + 3))[:5]),
        ("theta", 1 / (N[:4] + 0.3)),
        ("theta", 0.7 ** N[:4]),
        ("levin-t", 0.7 ** N[:3]),
        ("levin", 1 / (N[:4] + 0.5)),
        ("levin-v", 1 / (N[:4] + 0.3)),
        ("richardson", (1 / N + 2 / N**2 - N**-3)[:6]),
        ("richardson", (2**-N + 3 * 4**-N - 8**-N)[:6]),
        (tx.Richardson(ratio=2, exponents=2), (4**-N + 8**-N + 16**-N)[:4]),
        (tx.Richardson(ratio=2, exponents=(2, 4)), (4**-N + 16**-N + 64**-N)[:4]),
        (tx.EAlgorithm(g=[np.log(N[:3]) / N[:3], 1 / N[:3]]), ((np.log(N) - 2) / N)[:3]),
    ],
)
def test_exact_on_the_kernel(method, remainder, device):
    terms = torch.tensor(5 + remainder, device=device)
    assert value(terms, method).item() == pytest.approx(5, abs=1e-11)


@pytest.mark.parametrize(("kind", "name"), [(tx.Levin, "levin"), (tx.Weniger, "sidi")])
@pytest.mark.parametrize("variant", "tuv")
@pytest.mark.parametrize("terms", [N[:6] ** -2, ALTERNATING[:12], np.cumprod([1, *-N[:5] / 3])])
def test_levin_and_weniger_agree_with_mpmath(kind, name, variant, terms):
    s = np.cumsum(terms)
    with precise:
        expected, _ = mp.levin(method=name, variant=variant).update_psum(list(map(mp.mpf, s)))
    method = kind(variant=variant, first_term=True)
    assert value(s, method) == pytest.approx(float(expected), rel=1e-12)


def test_weniger_sums_a_series_that_diverges_like_a_factorial():
    s, exact = np.cumsum(np.cumprod([1, *-N])), float(mp.e * mp.e1(1))
    assert abs(value(s, "weniger") - exact) < 1e-9 < abs(value(s, "epsilon") - exact)


def test_levin_sidi_sums_fourier_series():
    n, x = np.arange(1, 41)[:, None], np.linspace(1.2, 3, 10)
    s = np.cumsum(np.sin(n * x) / n, 0)
    np.testing.assert_allclose(value(s, "levin-sidi"), (np.pi - x) / 2, atol=1e-10)
    n = np.arange(1, 500)
    slow = value(np.cumsum(np.sin(n / 10) / n), tx.LevinSidi(stride=20))
    assert slow == pytest.approx((np.pi - 0.1) / 2, abs=1e-11)


@pytest.mark.parametrize(
    "method", ["theta", "rho", "levin", "levin-v", "richardson", tx.Levin(10), tx.Richardson(8)]
)
def test_more_terms_do_not_make_a_method_worse(method):
    n = np.arange(1.0, 301)
    s, limits = np.stack([np.cumsum(n**-2), (1 + 1 / n) ** n], 1), [np.pi**2 / 6, np.e]
    few, *more = (abs(value(s[:count], method) - limits) for count in (13, 24, 40, 100, 300))
    assert (np.array(more) < 30 * few + 1e-11).all()


def test_a_fixed_order_keeps_the_best_window_of_a_divergent_series():
    s = np.cumsum(np.cumprod([1, *-np.arange(1.0, 40)]))
    assert value(s, tx.Levin(10)) == pytest.approx(float(mp.e * mp.e1(1)), abs=1e-5)


def test_laurents_condition_tells_whether_noise_stays_bounded():
    for nodes in (2.0**-N, 1 / N):
        method = tx.Richardson(19, nodes=nodes)
        amplification = abs(value(np.eye(20), method)).sum()
        assert method.satisfies_laurent() == (amplification < 10)


def test_the_epsilon_table_is_the_pade_table():
    c, z = random_terms(8), 0.7
    table = tx.extrapolate(np.cumsum(c * z ** np.arange(8)), "epsilon", table=True).table
    assert [len(column) for column in table] == [8, 6, 4, 2]
    for k, column in enumerate(table):
        for n, entry in enumerate(column):
            assert entry == pytest.approx(tx.series.pade(c, n + k, k)(z).item(), rel=1e-10)


@pytest.mark.parametrize("kind", [tx.Aitken, tx.Epsilon, tx.Rho, tx.Theta, tx.Levin, tx.RRE])
def test_a_given_order_takes_the_latest_terms(kind):
    estimate = tx.extrapolate(random_terms(12, 3), kind(2), table=True)
    assert len(estimate.table) == 3
    np.testing.assert_allclose(estimate.value, estimate.table[2][-1], rtol=1e-11)


@pytest.mark.parametrize("method", [*NAMES, "rho", "richardson", "auto"])
@pytest.mark.parametrize("constant", [0.0, 2.5, -1e-200])
def test_a_constant_entry_keeps_its_value(method, constant):
    terms = np.stack([np.full(20, constant), ALTERNATING.cumsum()], 1)
    estimate = tx.extrapolate(terms, method, table=method != "auto")
    assert estimate.value[0] == constant
    assert estimate.error[0] <= 1e-13 * abs(constant)
    assert estimate.value[1] == pytest.approx(value(terms[:, 1], method), rel=1e-14)
    assert all(entry[0] == constant for column in estimate.table or () for entry in column)


@pytest.mark.parametrize("method", [*NAMES, "auto"])
def test_vanishing_terms(method):
    inserted = np.stack([np.insert(ALTERNATING, i, 0).cumsum() for i in range(21)], 1)
    np.testing.assert_allclose(value(inserted, method), math.log(2), rtol=1e-14)
    n = np.arange(1, 41)
    assert value(np.cumsum(np.sin(n * np.pi / 2) / n), method) == pytest.approx(np.pi / 4, 1e-14)
    assert value(np.cumsum((N - 4) / 2**N), method) == pytest.approx(-2, rel=1e-9)


@pytest.mark.parametrize("method", [*NAMES, "auto"])
def test_sequences_that_have_converged(method):
    assert value([1, 2, 2.5, 2.5, 2.5, 2.5], method) == 2.5
    x = np.geomspace(1e-9, 0.1, 50)
    estimate = tx.extrapolate(np.cumsum(x ** N[:, None] / N[:, None], 0), method)
    np.testing.assert_allclose(estimate.value, -np.log1p(-x), rtol=1e-14)
    assert (estimate.error < 1e-13 * x).all()


@pytest.mark.parametrize("method", ["levin", "levin-v", "richardson"])
def test_the_order_stops_where_rounding_takes_over(method):
    estimate = tx.extrapolate(np.cumsum(np.arange(1.0, 61) ** -2), method)
    assert abs(estimate.value - np.pi**2 / 6) < estimate.error < 1e-6


@pytest.mark.parametrize("method", ["epsilon", "levin", "levin-t", tx.Epsilon(3), tx.Levin(4)])
@pytest.mark.parametrize("count", [7, 12, 21])
def test_the_fused_tables_match_the_portable_ones(method, count, monkeypatch):
    x = np.r_[np.random.default_rng(0).uniform(-1.2, 0.6, 99), 0, 1e-5]
    n = np.arange(1, count + 1)[:, None]
    terms = np.cumsum(x**n / n * ((n % 2 == 1) | (np.arange(101) % 10 > 0)), 0)
    quick = tx.extrapolate(terms, method)
    monkeypatch.setattr(fused, "_library", None)
    portable = tx.extrapolate(terms, method)
    np.testing.assert_allclose(quick.value, portable.value, rtol=1e-11)
    np.testing.assert_allclose(quick.error, portable.error, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("method", ["rho", "theta", "levin"])
def test_cycles_finish_a_sublinear_iteration(method):
    solution = tx.fixed_point(lambda x: x - (x - 1) ** 2, 1.5, method, rtol=1e-8, max_evals=50)
    assert solution.x == pytest.approx(1, abs=1e-4)  # plain steps would need 10,000


@pytest.mark.parametrize("method", ["rho", "richardson"])
def test_cycles_that_do_not_suit_the_map_cost_nothing(method):
    plain, cycled = (tx.fixed_point(lambda x: 0.9 * x + 1, 0.0, m) for m in ("plain", method))
    assert cycled.evals <= plain.evals
