"""What the solves behind one call add up to: their evaluations, progress and verdict."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .. import Solution
from ._result import Reconstruction


class Tally:
    """A context for the solves of one call, with a bar over `entries` if that is given."""

    def __init__(self, entries: int | None = None) -> None:
        self._evals, self._lock = 0, threading.Lock()  # tiles are filled side by side
        self._converged, self._residuals = [True], [0.0]
        shown = "{percentage:3.0f}% |{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(
            total=entries, disable=not entries, bar_format=shown, miniters=0, mininterval=0.5
        )

    def __enter__(self) -> "Tally":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @property
    def callback(self) -> Callable[[Any], None] | None:
        """For `fixed_point`, to keep the bar alive during a long solve."""
        return None if self._bar.disable else lambda progress: self.advance(0, progress.evals)

    def advance(self, entries: int, running: int = 0) -> None:
        """Note that `entries` more are done, and that a solve has made `running` evaluations."""
        self._bar.set_postfix_str(f"{self._evals + running} evaluations", refresh=False)
        self._bar.update(entries)

    def record(self, evals: int, converged: bool = True, residual: float = 0.0) -> None:
        """Add work to the current sample. `residual` is a last step as a share of the first."""
        with self._lock:
            self._evals += evals
            self._converged[-1] &= converged
            self._residuals[-1] = max(residual, self._residuals[-1])

    def count(self, solution: Solution[Tensor], final: bool) -> None:
        """Record a solve. A final one, which must have its history, bears on the verdict."""
        if final and (first := float(solution.history[0])):
            self.record(solution.evals, bool(solution.converged), float(solution.residual) / first)
        else:
            self.record(solution.evals)

    def end_sample(self) -> None:
        self._converged.append(True)
        self._residuals.append(0.0)

    def result(
        self, x: Tensor, models: list[str], *, batch: bool, numpy: bool
    ) -> Reconstruction[Any]:
        """The result of the samples that have ended."""
        verdicts = (v[:-1] if batch else v[0] for v in (self._converged, self._residuals))
        fields: tuple[Any, ...] = (x, *map(torch.tensor, verdicts))
        array, converged, residual = (v.numpy()[()] if numpy else v.to(x.device) for v in fields)
        return Reconstruction(
            array, converged, residual, self._evals, ", ".join(dict.fromkeys(models))
        )
