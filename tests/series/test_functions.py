"""`nsum` and `limit`, over families with closed forms."""

import math

import mpmath as mp
import pytest
import torch
from torch import pi, special

import tensorextrap as tx
from tensorextrap.series import limit, nsum


def sweep(low, high, count=12):
    return torch.logspace(math.log10(low), math.log10(high), count, dtype=torch.float64)


def each(f):
    return lambda x: x.new_tensor([float(f(u)) for u in x.tolist()])


SERIES = {
    "powers": (lambda n, p: n**-p, lambda p: special.zeta(p, 1), sweep(1.05, 8), 300),
    "alternating": (lambda n, p: -((-1) ** n) * n**-p, each(mp.altzeta), sweep(0.1, 3), 300),
    "geometric": (lambda n, x: x**n / n, lambda x: -torch.log1p(-x), sweep(1e-3, 0.99), 5000),
    "shifted": (lambda n, a: (n + a) ** -2, lambda a: special.zeta(2, a + 1), sweep(0.1, 99), 3000),
    "Fourier": (lambda n, x: (n * x).sin() / n, lambda x: (pi - x) / 2, sweep(0.1, 3), 20_000),
    "complex": (
        lambda n, x: (1j * n * x).exp() / n,
        lambda x: -(1 - (1j * x).exp()).log(),
        sweep(0.5, 3),
        3000,
    ),
    "late peak": (
        lambda n, x: (n * x.log() - x - n.lgamma()).exp(),
        lambda x: x,
        sweep(1, 2000),
        9000,
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_sums_meet_the_tolerance(name, device):
    term, exact, x, most = SERIES[name]
    total = nsum(lambda n: term(n[:, None], x.to(device)), torch.tensor(1, device=device))
    torch.testing.assert_close(total.x.cpu(), exact(x), rtol=1e-10, atol=0)
    assert total.evals < most


@pytest.mark.parametrize(
    ("term", "exact", "x"),
    [
        (
            lambda n, x: (n * x).cos() / n**2,
            lambda x: pi**2 / 6 - pi * x / 2 + x**2 / 4,
            sweep(1e-4, 1),
        ),
        (lambda n, p: n.log() * n**-p, each(lambda p: -mp.zeta(p, derivative=1)), sweep(1.3, 5)),
        (
            lambda n, p: n**-p + n ** (-1.7 * p),
            each(lambda p: mp.zeta(p) + mp.zeta(1.7 * p)),
            sweep(1.3, 5),
        ),
    ],
)
def test_hard_sums_converge_truly_or_not_at_all(term, exact, x):
    total = nsum(lambda n: term(n[:, None], x), 1, max_evals=9000, on_failure="ignore")
    wrong = (total.value / exact(x) - 1).abs() > 1e-10
    assert not (total.converged & wrong).any()
    assert total.converged.any()


def test_a_divergent_series_is_not_converged():
    def terms(n):
        sign = (-1) ** n
        return torch.stack([1 / n, n**-0.5, 1.01**n, sign, sign + sign / n, n.sin(), 0 * n + 1], 1)

    with pytest.warns(tx.ConvergenceWarning, match="7 of 7 entries.*may diverge"):
        nsum(terms, 1, max_evals=3000)


def test_antilimits_on_request():
    def terms(n):
        return torch.stack([(-1) ** n * n, (-1 / 3) ** n * (n + 1).lgamma().exp()], 1)

    total = nsum(terms, rtol=1e-9, divergent=True)
    assert total.value.tolist() == pytest.approx([-0.25, float(3 * mp.e**3 * mp.e1(3))], rel=1e-9)


def test_each_index_is_drawn_once_and_a_bad_entry_disturbs_no_other():
    seen = []

    def terms(n):
        seen.append(n)
        return torch.stack([n**-2, 1 / (n - 3), 0 * n], 1)

    total = nsum(terms, 1, max_evals=300, on_failure="ignore")
    assert torch.cat(seen).tolist() == list(range(1, total.evals + 1))
    assert total.converged.tolist() == [True, False, True]
    assert total.value[::2].tolist() == pytest.approx([pi**2 / 6, 0], abs=1e-13)


def test_a_batch_of_starts_in_single_precision():
    start = torch.tensor([1.0, 2.5])
    torch.testing.assert_close(nsum(lambda n: n**-2, start).value, special.zeta(2, start))


def test_the_gradient_of_a_sum():
    p = torch.tensor([2, 1.5, 40], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(nsum(lambda n: n[:, None] ** -p, 1).value.sum(), p)
    torch.testing.assert_close(
        gradient, each(lambda p: mp.zeta(p, derivative=1))(p), rtol=1e-9, atol=0
    )


@pytest.mark.parametrize(
    ("f", "at", "exact"),
    [
        (lambda h, x: ((x + h).exp() - x.exp()) / h, 0, torch.exp),
        (lambda h, x: (1 - (x * h).cos()) / h**2, 0, lambda x: x**2 / 2),
        (lambda h, x: h ** (x * h), 0, torch.ones_like),
        (lambda h, x: (x * h).sin(), 0, torch.zeros_like),
        (lambda t, x: (t**x - 1) / (t - 1), 1, lambda x: x),
        (lambda n, x: (1 + x / n) ** n, math.inf, torch.exp),
        (lambda n, x: (x * n).atan(), -math.inf, lambda x: 0 * x - pi / 2),
    ],
)
def test_limits_meet_the_tolerance(f, at, exact):
    x = sweep(0.2, 3)
    found = limit(lambda t: f(t[:, None], x), at)
    torch.testing.assert_close(found.x, exact(x), rtol=1.5e-8, atol=1e-14)
    assert found.evals <= 60


def test_where_no_limit_exists_none_is_found():
    def f(x):
        return torch.stack([1 / x, x.log(), x.log().sin(), (2 * pi / x).cos(), x + 1e-3 / x], 1)

    assert not limit(f, 0, on_failure="ignore").converged.any()
    with pytest.raises(tx.ConvergenceError, match="may not exist"):
        limit(lambda x: (2 * pi * x).sin(), math.inf, on_failure="raise")


def test_sides_and_gradients_of_a_limit():
    assert limit(lambda x: x.sin() / x.abs(), 0, direction=-1).value.item() == pytest.approx(-1)
    at = torch.tensor([0.5, 2], dtype=torch.float64, requires_grad=True)
    slope = limit(lambda x: (x.sin() - at.sin()) / (x - at), at).value
    torch.testing.assert_close(slope, at.cos())
    torch.testing.assert_close(torch.autograd.grad(slope.sum(), at)[0], -at.sin())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: nsum(torch.exp, -math.inf), "finite"),
        (lambda: nsum(lambda n: torch.ones(3)), "a value for each point"),
        (lambda: nsum(torch.exp, max_evals=5), "at least 67"),
        (lambda: limit(torch.exp, math.nan), "a number or infinite"),
        (lambda: limit(torch.exp, 0, direction=0), "not zero"),
    ],
)
def test_misuse_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
