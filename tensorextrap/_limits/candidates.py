"""Estimates that compete in "auto", each with an error of its own.

A candidate is one method at one order. Its *path* is what it would have answered after each term.
Its error is the drift of that path, plus the noise of the terms as the method amplifies it.
Paths have the shape (terms, candidates, 3, entries): the terms as given, and two jittered copies.
c/candidates.h is the twin of this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.arithmetic import delta
from .._methods.epsilon import Epsilon, Rho
from .._methods.levin import Levin
from .._methods.richardson import Richardson
from .._methods.tabular import Span, mended
from .._state import Layout
from .drift import drift, rebounds
from .limit import Limit, pick

# Iterated Aitken and θ do not compete: a chance coincidence freezes their paths at a wrong value.
_METHODS = (
    Epsilon(),
    Levin(),
    Rho(),
    Richardson(6, ratio=2),
    Richardson(6, ratio=2, exponents=(2, 4)),
)
NAMES = ("plain", *(type(method).__name__.lower() for method in _METHODS))
EPSILON, _LEVIN = NAMES.index("epsilon"), NAMES.index("levin")

_EARLIEST_END = 5
_FEWEST_FOR_EARLY = 9
_SLACK = 15  # by how much noise may exceed what a few samples of it suggest


class Candidates(NamedTuple):
    """Rows of estimates for every entry, and each row's order and index in NAMES."""

    values: Tensor
    errors: Tensor
    methods: Tensor
    orders: Tensor

    @classmethod
    def join(cls, groups: list["Candidates"]) -> "Candidates":
        return cls(*map(torch.cat, zip(*groups, strict=True)))

    def scaled(self, factor: Tensor | float) -> "Candidates":
        return self._replace(errors=self.errors * factor)

    def unless(self, excluded: Tensor) -> "Candidates":
        return self._replace(errors=torch.where(excluded, torch.inf, self.errors))

    def best(self) -> Limit:
        error, index = self.errors.min(0)
        return Limit(pick(self.values, index), error, self.methods[index])

    def most_general(self) -> Limit:
        """The highest order of ε or Levin that is nearly as good as the best of them."""
        general = self.unless(((self.methods != EPSILON) & (self.methods != _LEVIN))[:, None])
        good = general.errors <= 100 * general.errors.amin(0)
        index = (good * self.orders[:, None]).argmax(0)
        return Limit(pick(self.values, index), pick(general.errors, index), self.methods[index])

    def distances(self, limit: Limit) -> Tensor:
        return (self.values - limit.value).detach().abs()


def candidates(
    terms: Tensor, first: int, swing: Tensor, layout: Layout, believed: Tensor | int = EPSILON
) -> tuple[Candidates, Candidates]:
    """Every order of every method at the last term, led by that term itself; and the highest
    orders at earlier terms, where rounding is amplified less."""
    count, device, eps = len(terms), terms.device, layout.eps
    s = terms[:, 0].detach()
    groups = paths_by_method(terms, first, layout)
    paths = torch.stack([path for group in groups for path in group], 1)
    methods = torch.cat([torch.full((len(g),), i, device=device) for i, g in enumerate(groups)])
    orders = torch.cat([torch.arange(1, len(g) + 1, device=device) for g in groups])
    values, paths = paths[-1, :, 0], paths.detach()

    memory, rises = drift(s).memory, rebounds(s)
    pinned = torch.where(methods[:, None] == _LEVIN, rises[count - 2 - orders], 0)
    level = _noise_level(paths, pinned > 0, eps)
    errors = _errors(paths, count - 1, memory, level, eps).maximum(pinned)
    latest = _distrusting(Candidates(values, errors, methods, orders), s, swing, believed)
    if count < _FEWEST_FOR_EARLY:
        return latest, Candidates(*(part[:0] for part in latest))

    tops = torch.stack([group[-1] for group in groups[1:4]], 1)
    ends = torch.arange(_EARLIEST_END, count - 1, device=device)
    methods = torch.arange(1, 4, device=device).repeat(len(ends))
    values, tops = tops[ends, :, 0].flatten(0, 1), tops.detach()
    errors = _errors(tops, ends, memory, level, eps).maximum(_later_change(tops, ends, eps))
    errors = errors.flatten(0, 1).maximum(torch.where(methods[:, None] == _LEVIN, rises[0], 0))
    orders = ends.repeat_interleave(3) // torch.where(methods == _LEVIN, 1, 2)
    return latest, _distrusting(Candidates(values, errors, methods, orders), s, swing, 0)


def paths_by_method(terms: Tensor, first: int, layout: Layout) -> list[list[Tensor]]:
    """For each of NAMES, the path of each order: a column of the table, led up to by the tops of
    the columns before it."""
    groups = [[terms]]
    for method in _METHODS:
        order = min(method.order or len(terms), method._highest_order(len(terms), layout))
        paths = [terms]
        for column in mended([terms, *method._recursion(terms, Span(order, first, layout))])[1:]:
            paths.append(torch.cat([paths[-1][: -len(column)], column]))
        groups.append(paths[1:])
    return groups


def _errors(paths: Tensor, end: int | Tensor, memory: Tensor, level: Tensor, eps: float) -> Tensor:
    """The error at each end. No path is taken to have less `memory` than the terms themselves."""
    moved = drift(paths[:, :, 0], end)
    noise = _response(paths[end], eps).maximum(_response(paths[end - 1], eps))
    errors = moved.step * moved.memory.maximum(memory) + level * noise
    return errors.nan_to_num(torch.inf, torch.inf)


def _response(paths: Tensor, eps: float) -> Tensor:
    """How far the jitter, or one more rounding, moves the paths."""
    return _jitter(paths) + eps * paths[..., 0, :].abs()


def _jitter(paths: Tensor) -> Tensor:
    return (paths[..., 1:, :] - paths[..., :1, :]).abs().amax(-2)


def _noise_level(paths: Tensor, pinned: Tensor, eps: float) -> Tensor:
    """How many times noisier than their rounding the terms may be.

    Noise moves every path, so the one that moves least for its sensitivity puts a bound on it.
    """
    recent = paths[-5:]
    steps = delta(recent)
    expected = _jitter(steps) + eps / 4 * recent[1:, :, 0].abs()
    ratios = (steps[:, :, 0].abs() / expected).nan_to_num(0).clamp(min=1 / _SLACK)
    # Steps that are still shrinking have not yet reached the noise.
    shrinking = torch.exp2(-2 * drift(paths[:, :, 0]).decay / len(paths)).clamp(max=1)
    levels = torch.where(pinned, torch.inf, ratios.log().mean(0).exp() * shrinking)
    # Steps far above rounding that no longer shrink are noise, and their least is partly luck.
    levels = torch.where(levels > 10, levels * (1 + 3 * shrinking), levels)
    return (_SLACK * levels.amin(0)).clamp(min=1).nan_to_num(1, 1)


def _later_change(paths: Tensor, ends: Tensor, eps: float) -> Tensor:
    """How far the paths move after each end, beyond what rounding explains."""
    explained = _SLACK * _response(paths, eps).cummax(0).values
    change = (paths[:, None, :, 0] - paths[ends, :, 0]).abs() - explained[:, None]
    later = torch.arange(len(paths), device=ends.device)[:, None] > ends
    return torch.where(later[..., None, None], change.nan_to_num(0), 0).amax(0)


def _distrusting(found: Candidates, s: Tensor, swing: Tensor, believed: Tensor | int) -> Candidates:
    """Levin and ρ give a finite part to 1 + 1 + 1 + …, but that is no limit. When the terms head
    straight away from a value, as a diverging iteration does, only the methods up to `believed`
    are. Only ε can follow a `swing`, at whose turning point even the terms seem to rest."""
    before, last = delta(s[-3:]).sgn()
    away = ((s[-1] - found.values.detach()) * last.conj()).real
    methods = found.methods[:, None]
    fleeing = ((before * last.conj()).real > 0.99) & (methods > believed)
    swing = torch.where(methods == EPSILON, 0, torch.where(methods > EPSILON, swing, swing / 4))
    least = torch.where(fleeing, away, 0).fmax(swing)
    return found._replace(errors=found.errors.maximum(least))
