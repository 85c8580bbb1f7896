"""What watches a solve: the history, the progress bar and the callback."""

from typing import Any

import torch
from torch import Tensor

from ._options import Options
from ._solution import Progress
from ._state import Layout
from ._stepper import Stepper


def per_sample(residuals: Tensor, layout: Layout) -> Any:
    """A copy of residuals from the ledger, in the precision and of the kind of the state."""
    return layout.per_sample(residuals.to(layout.real_dtype, copy=True))


class Observer:
    def __init__(self, stepper: Stepper, options: Options) -> None:
        self.stepper, self.callback = stepper, options.callback
        self.latest, self.best = (stepper.window.field(name) for name in ("latest", "best"))
        self.residuals: list[Tensor] | None = [] if options.history else None
        self.stopped = False
        self.bar = None
        if options.progress:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=options.max_evals, unit="eval")

    def notify(self) -> bool:
        """Report the latest evaluation, and say whether the callback wants to stop."""
        window, layout = self.stepper.window, self.stepper.layout
        self.log(self.latest)
        if self.bar is not None:
            worst = float(self.best.max()) if layout.batch else 0.0
            self.bar.set_postfix_str(f"residual {worst:.1e}", refresh=False)
            self.bar.update()
        if self.callback is not None:
            x, residual = self.stepper.state(window.best), per_sample(self.best, layout)
            wish = self.callback(Progress(x, residual, window.steps))
            self.stopped = layout.shards.any(bool(wish), layout.device)
        return self.stopped

    def log(self, residual: Tensor) -> None:
        if self.residuals is not None:
            self.residuals.append(residual.clone())

    def history(self) -> Any:
        if self.residuals is None:
            return None
        return per_sample(torch.stack(self.residuals), self.stepper.layout)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
