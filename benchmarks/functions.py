"""`nsum` and `limit` on batches of 1,000 at 1e-10, beside mpmath, scipy and numdifftools."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import mpmath as mp
import numpy as np
import torch
from numdifftools.limits import Limit
from scipy import integrate, special

import tensorextrap as tx

from ._harness import print_table, timed

BATCH, RTOL = 1000, 1e-10
_FEW = slice(100, None, 200)  # of the batch, for the codes that take one problem at a time

# A formula takes a module for its functions, the index or point, and the parameter.
Formula = Callable[[Any, Any, Any], Any]
Answer = tuple[np.ndarray, np.ndarray | None]  # the values, and which are called converged

# With each series, the option that suits it best in mpmath.
SERIES: dict[str, tuple[Formula, Callable[..., np.ndarray], float, float, str]] = {
    "Σ 1/nᵖ": (lambda m, n, p: n**-p, special.zeta, 1.2, 4, "levin"),
    "Σ 1/(n+a)²": (lambda m, n, a: (n + a) ** -2, lambda a: special.zeta(2, a + 1), 0, 2, "r"),
    "Σ xⁿ/n": (lambda m, n, x: x**n / n, lambda x: -np.log1p(-x), -0.95, 0.9, "levin"),
    "Σ sin nx/n": (lambda m, n, x: m.sin(n * x) / n, lambda x: (np.pi - x) / 2, 0.5, 3, "s"),
}
LIMITS: dict[str, tuple[Formula, Callable[..., np.ndarray]]] = {
    "(exp(x+h) − exp x)/h": (lambda m, h, x: (m.exp(x + h) - m.exp(x)) / h, np.exp),
    "(1 + xh)^(1/h)": (lambda m, h, x: (1 + x * h) ** (1 / h), np.exp),
}


def _ours(find: Callable[..., Any], f: Formula, device: torch.device, x: np.ndarray) -> Answer:
    parameters = torch.from_numpy(x).to(device)
    found = find(lambda n: f(torch, n[:, None], parameters), rtol=RTOL, on_failure="ignore")
    return found.value.cpu().numpy(), found.converged.cpu().numpy()


def _mpmath(find: Callable[..., Any], f: Formula, x: np.ndarray) -> Answer:
    with mp.workdps(11):
        return np.array([float(find(lambda n, u=u: f(mp, n, u))) for u in map(mp.mpf, x)]), None


def _scipy(f: Formula, x: np.ndarray) -> Answer:
    # Its default of 2²⁰ direct terms does not fit in memory for a whole batch.
    options = {"args": (x,), "maxterms": 2**14, "tolerances": {"rtol": RTOL}}
    found = integrate.nsum(partial(f, np), 1, np.inf, **options)
    return found.sum, found.success


def _numdifftools(f: Formula, x: np.ndarray) -> Answer:
    value, error, *_ = Limit(lambda h: f(np, h, x), full_output=True).limit(np.zeros_like(x))
    return value, error <= RTOL * abs(value)


def _rows(
    name: str, x: np.ndarray, exact: np.ndarray, codes: dict[str, Callable[[np.ndarray], Answer]]
) -> Iterator[tuple[str, ...]]:
    ours = None
    for label, code in codes.items():
        some = _FEW if label.startswith("mpmath") else slice(None)
        seconds, (values, converged) = timed(partial(code, x[some]), 1 if ours else 5)
        each, right = seconds / len(values), abs(values / exact[some] - 1) <= RTOL
        ours = ours or each
        false = "no verdict" if converged is None else str(np.sum(converged & ~right))
        yield name, label, f"{1e6 * each:,.0f}", f"{each / ours:,.1f}", f"{right.mean():.1%}", false


def _table(device: torch.device) -> Iterator[tuple[str, ...]]:
    zero = torch.zeros((), dtype=torch.float64, device=device)
    for name, (f, exact, low, high, method) in SERIES.items():
        x, nsum = np.linspace(low, high, BATCH), partial(_mpmath_sum, method="r+s")
        codes = {
            "tensorextrap": partial(_ours, partial(tx.series.nsum, start=zero + 1), f, device),
            "mpmath": partial(_mpmath, nsum, f),
            f"mpmath, method={method!r}": partial(_mpmath, partial(nsum, method=method), f),
            "scipy": partial(_scipy, f),
        }
        yield from _rows(name, x, exact(x), codes)
    for name, (f, exact) in LIMITS.items():
        x = np.linspace(0.2, 2, BATCH)
        codes = {
            "tensorextrap": partial(_ours, partial(tx.series.limit, at=zero), f, device),
            "mpmath": partial(_mpmath, lambda g: mp.limit(g, 0), f),
            "numdifftools": partial(_numdifftools, f),
        }
        yield from _rows(name, x, exact(x), codes)


def _mpmath_sum(f: Callable[[Any], Any], method: str) -> Any:
    return mp.nsum(f, [1, mp.inf], method=method)


def main(device: torch.device) -> None:
    header = ["problem", "code", "µs each", "time / ours", "right to 1e-10", "false converged"]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        print_table(header, _table(device))
