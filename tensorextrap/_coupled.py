"""The rest of a solve whose samples have turned out to depend on each other."""

import math
from typing import Any

import torch
from torch import Tensor

from ._kernels import Move, Phase, Stopping, Verdict
from ._kernels.products import norm
from ._methods import Auto, Plain
from ._options import Options
from ._state import Layout
from ._stepper import Stepper, plan

# A ledger that judges the next point afresh, and leaves the policy nothing to decide.
_REOPENED = {
    "verdict": Verdict.RUNNING,
    "phase": Phase.PLAIN,
    "move": Move.BEST,
    "length": 0,
    "resume": math.inf,
}


class CoupledStepper:
    """Steps the whole batch as one problem, and judges each sample at that whole point.

    The batch's own window stays on as the judge. No sample is frozen in it any more, so the solve
    converges only at a point where all of them meet their tolerances at once.
    """

    def __init__(self, batch: Stepper, options: Options, x: Tensor) -> None:
        self.layout, self.window, self.state = batch.layout, batch.window, batch.state
        state, group = self.layout.unpack(x), options.group
        whole = Layout(state, 0, group, real=True, scale=options.scale)
        whole.eps = self.layout.eps
        method = options.method if isinstance(options.method, Plain) else Auto()
        objective = options.objective and (lambda state: _total(options, state))
        merged = options._replace(method=method, objective=objective, warmup=0, recycle=None)
        stopping = Stopping(relative_to_first=self.window.stopping.relative_to_first)
        self.whole = Stepper(merged, whole, whole.flatten(state), plan(merged, whole), stopping)
        self._point = self.layout.pack(state).clone()
        self._best: tuple[Tensor, Tensor] | None = None

    def step(self, output: Tensor) -> Tensor:
        self._judge(output)
        whole = self.whole.layout
        proposal = self.whole.step(whole.flatten(self.layout.unpack(output)))
        x = self.layout.flatten(whole.unpack(proposal))
        self._point.copy_(x.view(self._point.shape))
        return x

    def _judge(self, output: Tensor) -> None:
        window = self.window
        window.point.copy_(self._point)
        for name, value in _REOPENED.items():
            window.field(name).fill_(value)
        window.step(*((None, output) if window.mixing.root else (output,)))
        verdict, residuals = window.field("verdict"), window.field("best")
        verdict.masked_fill_(verdict != Verdict.CONVERGED, Verdict.RUNNING)
        residuals.copy_(window.field("latest"))
        # The best point must be one that was evaluated as a whole.
        if self._best is None or window.all_converged() or norm(residuals) < norm(self._best[1][0]):
            self._best = (self._point.clone(), torch.stack([residuals, verdict]))
        window.best.copy_(self._best[0])
        residuals.copy_(self._best[1][0])
        verdict.copy_(self._best[1][1])
        window.reread()


def _total(options: Options, state: Any) -> Tensor:
    assert options.objective is not None
    return torch.as_tensor(options.objective(state)).sum()
