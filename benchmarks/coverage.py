"""How honest and how tight the error of `extrapolate` is, beside that of mpmath's Levin u."""

from collections.abc import Callable, Iterator
from itertools import product

import mpmath as mp
import numpy as np
import torch

import tensorextrap as tx

from ._families import CANCELLING, OSCILLATING, SMOOTH, Family
from ._harness import print_table
from ._known_limits import DEVELOPMENT, HELD_OUT, SECOND_DEVELOPMENT, Known

COUNTS = (5, 10, 20, 25, 100)
MEMBERS, SEED = 40, 2024  # of each family; the rule was tuned on other members
_SHOWN = {"Σ ±1/n", "Σ 0.9ⁿ", "Σ 0.8ⁿ/n", "Σ ±n!", "Σ 1/n²", "Σ 1/n^1.5", "(1+1/n)ⁿ", "Σ sin n/n"}
_SHOWN |= {"Σ 1/n^1.1", "Σ 0.99ⁿ/n", "Σ log n/n²", "Σ 1/(n log²n)"}  # the hard ones
_Summer = Callable[[np.ndarray], tuple[complex, float]]


def _conditions(s: np.ndarray, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    noise = np.random.default_rng(seed).normal(size=len(s))
    yield "float64", s
    with np.errstate(over="ignore"):
        single = s.astype(np.complex64 if np.iscomplexobj(s) else np.float32)
    yield "float32", single
    yield "6 decimals", s.round(6)
    yield "noise 1e-10", s + 1e-10 * noise
    yield "noise 1e-5", s + 1e-5 * noise


def _mpmath_levin(s: np.ndarray) -> tuple[complex, float]:
    sums, levin = [mp.mpmathify(u) for u in s.tolist()], mp.levin(variant="u")
    try:
        levin.update_psum(sums[:-1])  # its error is the change since the call before
        value, error = levin.update_psum(sums)
    except (ValueError, ZeroDivisionError):  # a vanishing term: no answer, so no wrong one
        return s[-1], np.inf
    return complex(value), float(error)


def _outcomes(summer: _Summer, cases: list[Known]) -> dict[str, np.ndarray]:
    """Rows of true and estimated error under each condition. Neither counts below one rounding."""
    found: dict[str, list[tuple[float, float]]] = {}
    for seed, case in enumerate(cases):
        for count in COUNTS:
            for name, s in _conditions(case.terms(count), seed):
                if np.isfinite(s).all():
                    value, error = summer(s)
                    least = np.finfo(s.dtype).eps * (abs(case.limit) or 1)
                    pair = max(abs(value - case.limit), least), max(error, least)
                    found.setdefault(name, []).append(pair)
    return {name: np.array(rows, float) for name, rows in found.items()}


def _honest(outcomes: np.ndarray) -> str:
    return f"{np.sum(outcomes[:, 0] <= 10 * outcomes[:, 1])}/{len(outcomes)}"


def _summary(outcomes: np.ndarray) -> tuple[str, ...]:
    ratios = outcomes[:, 1] / outcomes[:, 0]
    return _honest(outcomes), f"{np.median(ratios):.1f}", f"{ratios.min():.2g}"


def _swept(families: list[Family], device: torch.device) -> np.ndarray:
    found = []
    for family, count in product(families, COUNTS):
        s, limits = family.sweep(count, MEMBERS, SEED + count)
        estimate = tx.extrapolate(torch.from_numpy(s).to(device))
        pairs = np.c_[abs(estimate.value.cpu().numpy() - limits), estimate.error.cpu().numpy()]
        least = np.finfo(float).eps * abs(limits)[:, None]
        found.append(pairs.clip(min=least)[np.isfinite(s).all(0)])
    return np.concatenate(found)


def main(device: torch.device) -> None:
    def auto(s: np.ndarray) -> tuple[complex, float]:
        estimate = tx.extrapolate(torch.from_numpy(s).to(device))
        return estimate.value.item(), estimate.error.item()

    print(f"Cases with true error ≤ 10 × estimate, from {COUNTS} terms\n")
    rows = []
    sets = {"first": DEVELOPMENT, "second": SECOND_DEVELOPMENT, "held out": HELD_OUT}
    for label, cases in sets.items():
        ours, theirs = _outcomes(auto, cases), _outcomes(_mpmath_levin, cases)
        rows += [
            (f"{label} ({len(cases)})", name, *_summary(found), _honest(theirs[name]))
            for name, found in ours.items()
        ]
    summary = ["auto", "median estimate/true", "least"]
    print_table(["sequences", "terms", *summary, "mpmath Levin u"], rows)

    sweeps = {"smooth": SMOOTH, "oscillating": OSCILLATING, "cancelling": CANCELLING}
    rows = [(f"{name} ({len(u)})", *_summary(_swept(u, device))) for name, u in sweeps.items()]
    print_table(["families", *summary], rows)

    def row(case: Known) -> tuple[str, ...]:
        estimate = tx.extrapolate(torch.from_numpy(case.terms(20)).to(device))
        true = abs(estimate.value.item() - case.limit)
        return case.name, estimate.method, f"{true:.0e}", f"{estimate.error:.0e}"

    shown = (case for case in DEVELOPMENT + SECOND_DEVELOPMENT if case.name in _SHOWN)
    print_table(["20 terms", "method", "true error", "estimate"], map(row, shown))
