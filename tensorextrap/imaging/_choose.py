"""The choice of a model and its settings, by trials on held-out entries of a small window."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._grid import laplacian, nearby_sum
from ._holdout import Holdout
from ._lowrank import CP, best_low_rank
from ._patches import Patches
from ._smooth import MAX_COLOURS, Smooth
from ._solver import Solver
from ._spectral import Spectral

Model = Callable[[Tensor, Tensor, Solver], Tensor]
M = TypeVar("M", bound=Model)

_WINDOW_PIXELS = 128 * 128
_WINDOW_ENTRIES = 400_000
_WINDOW_FRAMES = 6
_DEEPEST = 16  # in deeper holes the third-order model converges too slowly
_LEAST_HIDDEN = 30  # fewer entries than this cannot tell models apart
_PROBE_RANK = 8
_PROBE = CP(_PROBE_RANK)


class Trials:
    """Scores models on one window of standardised (C, T, H, W) data."""

    def __init__(self, values: Tensor, known: Tensor) -> None:
        self._shape, self._known, self._shared = values.shape, known, len(known) == 1
        window = _busiest_window(values, known)
        self._holdout = Holdout(values[window], known[window])
        self._decisive = len(self._holdout) >= _LEAST_HIDDEN
        self._fits: dict[Model, Tensor] = {}

    def smooth(self, strength: float | None = None) -> Smooth:
        """The best smooth model, one setting at a time. Ties go to the earlier value."""
        ladders: dict[str, tuple[Any, ...]] = {}
        if self._shape[1] > 1:
            lost_frames = not self._known.flatten(2).any(2).all()  # only time can reach those
            ladders["time"] = (1.0, 4.0, 0.2) if lost_frames else (1.0, 4.0, 0.2, 0.0)
        if not self._shared and self._shape[0] <= MAX_COLOURS:
            ladders["coupling"] = (2, 1, 0)
        ladders["strength"] = (0.0, 0.05, 0.5, 5.0) if strength is None else (strength,)
        model = Smooth(**{name: ladder[0] for name, ladder in ladders.items()})
        for name, ladder in ladders.items():
            model = self._best_of([replace(model, **{name: value}) for value in ladder])
        return model

    def best(self) -> Model:
        """Patches or spectra, unless the data is of a kind where something else may do better."""
        spectral = self._shape[0] > MAX_COLOURS and not self._shared
        smooth = self.smooth(0.0)
        tense = replace(smooth, strength=0.05)  # patches mend most of what tension would
        if self._decisive and self._is_far_better(tense, smooth):
            smooth = tense
        models: list[Model] = [Spectral(), smooth] if spectral else [Patches(start=smooth)]
        if not self._decisive:
            return models[0]
        variance = self._holdout.variance
        if all(self._error(model) > 0.7 * variance for model in (smooth, models[0])):
            # Neighbours say little. This may be a low-rank table rather than a picture.
            table, self._fits[table] = best_low_rank(self._holdout.values, self._holdout.train)
            return table if self._error(table) < 0.7 * variance else models[0]
        suits_factors = self._sees_every_line() and self._is_nearly_low_rank(smooth)
        if suits_factors and all(self._is_far_better(_PROBE, m) for m in (smooth, models[0])):
            self._fits[CP()] = self._fit(_PROBE)
            models.append(CP())
        if _lacks_detail(self._fit(smooth)):
            models += [] if spectral else [smooth, Patches(0.1, smooth)]
            if nearby_sum(self._known.float(), (0, _DEEPEST, _DEEPEST)).all():
                models.append(replace(smooth, strength=0.0, third_order=True))
        return self._best_of(models)

    def _is_far_better(self, model: Model, usual: Model) -> bool:
        """A few hidden holes in one window are weak evidence against the usual model."""
        return self._error(model) < self._error(usual) / 2

    def _sees_every_line(self) -> bool:
        """Factors know nothing of a row or a column that is missing, and no trial would show it."""
        seen = self._known.any(0).any(0)
        return all(bool(seen.sum(axis).min() > _PROBE_RANK) for axis in (0, 1))

    def _is_nearly_low_rank(self, model: Model) -> bool:
        """Whether the errors of `model` alone could explain all that lifts its fit's rank."""
        rows = self._fit(model).movedim(2, 0).flatten(1)
        tail = torch.linalg.eigvalsh(rows @ rows.T)[:-_PROBE_RANK].sum() / rows.numel()
        missing = 1 - self._holdout.train.float().mean()
        return len(rows) > 2 * _PROBE_RANK and bool(tail < missing * self._error(model))

    def _best_of(self, models: list[M]) -> M:
        if len(models) == 1 or not self._decisive:
            return models[0]
        return min(models, key=self._error)

    def _error(self, model: Model) -> float:
        return self._holdout.error(self._fit(model))

    def _fit(self, model: Model) -> Tensor:
        if model not in self._fits:
            solver = Solver(rtol=2e-3 if isinstance(model, Smooth) else None, max_evals=100)
            self._fits[model] = model(self._holdout.values, self._holdout.train, solver)
        return self._fits[model]


def _lacks_detail(x: Tensor) -> bool:
    """Whether slopes typically keep their direction for several pixels."""
    curvature = laplacian(x)
    return bool(curvature.square().sum() < 0.15 * (x * curvature).sum())


def _busiest_window(values: Tensor, known: Tensor) -> tuple[slice, ...]:
    """The window where errors will matter most: it has gaps, known entries and contrast."""
    frames = min(values.shape[1], _WINDOW_FRAMES)
    side = max(24, math.isqrt(min(_WINDOW_PIXELS, _WINDOW_ENTRIES // len(values)) // frames))
    spans = [
        [slice(max(0, min(start, size - n)), start + n) for start in range(0, size, n)]
        for size, n in zip(values.shape[1:], (frames, side, side), strict=True)
    ]

    def importance(window: tuple[slice, ...]) -> tuple[bool, float]:
        seen = known[window]
        share = float(seen.sum()) / seen.numel()
        pairs = seen[..., 1:] & seen[..., :-1]
        contrast = float(torch.sum((values[window].diff() * pairs).square()) / (pairs.sum() + 1))
        return bool(seen.flatten(1).any(1).all()), share * math.sqrt((1.01 - share) * contrast)

    return max(itertools.product([slice(None)], *spans), key=importance)
