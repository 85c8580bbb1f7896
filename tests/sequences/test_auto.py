import numpy as np
import pytest
import torch

import tensorextrap as tx
from benchmarks._families import CANCELLING, OSCILLATING, SMOOTH
from benchmarks._known_limits import DEVELOPMENT, HELD_OUT, SECOND_DEVELOPMENT
from tensorextrap._kernels import fused

KNOWN = {case.name: case for case in DEVELOPMENT + SECOND_DEVELOPMENT + HELD_OUT}
LIMITS = np.array([case.limit for case in KNOWN.values()])
REAL = LIMITS.imag == 0
COUNTS = (5, 10, 20, 25, 100)  # those of the coverage benchmark


def stacked(count):
    return np.stack([case.terms(count) for case in KNOWN.values()], 1)[:, REAL].real


@pytest.mark.parametrize("count", [20, 25])
@pytest.mark.parametrize(
    ("names", "tolerance"),
    [
        (["Σ ±1/n", "Σ ±1/(2n−1)", "Σ ±1/√n", "Σ 0.9ⁿ", "Σ (−0.95)ⁿ", "Σ iⁿ/n", "Σ ±√n"], 1e-12),
        (["Σ 1/n²", "Σ 1/n³", "Σ 1/n^1.5", "(1+1/n)ⁿ", "Hₙ − log n", "Wallis", "Σ ±n!"], 1e-7),
    ],
)
def test_accuracy(names, tolerance, count, device):
    terms = torch.tensor(np.stack([KNOWN[name].terms(count) for name in names], 1), device=device)
    estimate = tx.extrapolate(terms)
    errors = abs(estimate.value.cpu().numpy() - [KNOWN[name].limit for name in names])
    assert errors.max() < tolerance
    assert estimate.error.max() < 100 * tolerance


def caution(terms, limits):
    """The estimated error over the true one. Neither counts below one rounding."""
    estimate, least = tx.extrapolate(terms), np.finfo(terms.dtype).eps * abs(limits).clip(min=1e-3)
    assert np.isfinite(estimate.error).all()
    return estimate.error.clip(min=least) / abs(estimate.value - limits).clip(min=least)


def swept(families, count, members=16):
    terms, limits = zip(*(family.sweep(count, members) for family in families), strict=True)
    terms, limits = np.concatenate(terms, 1), np.concatenate(limits)
    finite = np.isfinite(terms).all(0)
    return terms[:, finite], limits[finite]


@pytest.mark.parametrize(
    ("spoil", "most"),
    [
        (lambda s, noise: s, 10),
        (lambda s, noise: s.clip(-1e38, 1e38).astype("f"), 10),
        (lambda s, noise: s.round(6), 20),
        (lambda s, noise: s + 1e-9 * noise, 10),
        (lambda s, noise: s + 1e-4 * noise, 10),
    ],
    ids=["double", "single", "decimals", "noise", "much noise"],
)
def test_the_error_is_honest_and_of_use(spoil, most):
    sequences = [stacked(count) for count in COUNTS]
    spoilt = [spoil(s, np.random.default_rng(len(s)).normal(size=s.shape)) for s in sequences]
    ratios = np.concatenate([caution(s, LIMITS[REAL].real) for s in spoilt])
    assert np.mean(ratios >= 0.1) >= 0.99
    assert np.median(ratios) <= most
    assert np.quantile(ratios, 0.9) < 2000


@pytest.mark.parametrize(("families", "most"), [(SMOOTH, 15), (OSCILLATING, 10)])
def test_whole_families_have_an_honest_error(families, most):
    ratios = np.concatenate([caution(*swept(families, count)) for count in COUNTS])
    assert np.mean(ratios >= 0.1) >= 0.995
    assert ratios.min() > 0.01
    assert np.median(ratios) <= most


@pytest.mark.parametrize("method", ["auto", "epsilon", tx.Epsilon(2), "aitken"])
@pytest.mark.parametrize("count", [30, 60])
def test_a_tail_ruined_by_cancellation_is_left_out(method, count):
    terms, limits = swept(CANCELLING, count, 6)
    estimate = tx.extrapolate(terms, method)
    np.testing.assert_allclose(estimate.value, limits, rtol=1e-5)
    if method == "auto":
        assert (abs(estimate.value - limits) <= 10 * estimate.error).all()
        assert np.median(estimate.error) < 1e-8


def test_a_short_descent_before_the_ruin_is_enough():
    h, x = 0.1 ** np.arange(1, 13)[:, None], np.linspace(0.3, 1, 30)
    np.testing.assert_allclose(tx.extrapolate((1 - np.cos(x * h)) / h**2).value, x * x / 2, 1e-4)


def test_a_pause_near_a_saddle_is_not_taken_for_cancellation():
    n = np.arange(120.0)
    assert tx.extrapolate(1 + 0.5**n + 1 / (1 + 1.6 ** (70 - n))).value == pytest.approx(2, 1e-12)


@pytest.mark.parametrize("count", [9, 20, 70])
def test_the_fused_choice_matches_the_portable_one(count, monkeypatch):
    terms, _ = swept(SMOOTH + OSCILLATING, count, 3)
    quick = tx.extrapolate(terms)
    monkeypatch.setattr(fused, "_library", None)
    portable = tx.extrapolate(terms)
    assert (abs(quick.value - portable.value) <= 10 * quick.error).all()
    # Where rounding decides between candidates, a fused multiply-add may decide otherwise.
    clear = quick.error > 1e-6
    assert np.mean(np.isclose(quick.error, portable.error, rtol=0.2)[clear]) > 0.9


@pytest.mark.parametrize("count", [10, 25, 1000])
@pytest.mark.parametrize("name", ["1 + 1/log(n+1)", "Σ 1/(n log²n)", "Σ Hₙ/n²", "n^(1/n)"])
def test_logarithms_get_a_large_error(name, count):
    estimate = tx.extrapolate(KNOWN[name].terms(count))
    assert 1e-6 < abs(estimate.value - KNOWN[name].limit) <= 10 * estimate.error


@pytest.mark.parametrize("count", [25, 100])
def test_a_smooth_stretch_between_kinks_is_not_trusted(count):
    case = KNOWN["Σ 1/n², n not square"]
    estimate = tx.extrapolate(case.terms(count))
    assert abs(estimate.value - case.limit) <= 10 * estimate.error


@pytest.mark.parametrize("grows", [np.log, np.sqrt, np.positive, lambda n: np.cumsum(1 / n)])
def test_a_sequence_that_runs_away_gets_no_digits(grows):
    assert tx.extrapolate(grows(np.arange(1.0, 26))).error > 1


@pytest.mark.parametrize(
    ("terms", "antilimit"), [([1, 0] * 10, 0.5), ([2**n - 1 for n in range(12)], -1)]
)
def test_antilimits(terms, antilimit):
    assert tx.extrapolate(terms).value == pytest.approx(antilimit, abs=1e-12)


@pytest.mark.parametrize("count", range(3, 11))
def test_a_short_geometric_sequence_is_summed(count):
    assert tx.extrapolate(np.cumsum(0.9 ** np.arange(count))).value == pytest.approx(10, abs=1e-11)


def test_an_early_pattern_does_not_overrule_the_latest_terms():
    x = [1e-12]
    for _ in range(150):
        x.append(1.5 * x[-1] * (1 - x[-1]))  # leaves 0 geometrically, and ends at 1/3
    assert tx.extrapolate(x).value == pytest.approx(1 / 3, abs=1e-14)


def test_many_terms_help_in_single_precision():
    estimate = tx.extrapolate(KNOWN["Σ 1/n²"].terms(5000).astype("f"))
    assert abs(estimate.value - np.pi**2 / 6) < 2e-6


def test_each_entry_gets_its_own_method_and_disturbs_no_other():
    names = ["Σ ±1/n", "Σ 1/n²", "Σ 0.9ⁿ"]
    terms = np.stack([*(KNOWN[name].terms(20) for name in names), np.full(20, np.nan)], 1)
    estimate = tx.extrapolate(terms.reshape(20, 2, 2))
    assert estimate.method.ravel()[:3].tolist() == ["levin", "rho", "epsilon"]
    for i in range(3):
        assert estimate.value.ravel()[i] == pytest.approx(tx.extrapolate(terms[:, i]).value, 1e-13)
    assert np.isnan(estimate.value[1, 1])
    assert estimate.error[1, 1] == np.inf


@pytest.mark.parametrize("scale", [2.0**-600, -(2.0**600)])
def test_units_do_not_matter(scale):
    s = KNOWN["Σ 1/n^1.5"].terms(20)
    plain, scaled = tx.extrapolate(s), tx.extrapolate(scale * s)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-14)
    assert scaled.error / abs(scale) == pytest.approx(plain.error, rel=0.1)
