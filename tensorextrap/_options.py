"""The options of a solve, checked once."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ._checks import check_choice, check_count, check_number
from ._kernels import Stopping
from ._methods import Method
from ._outcome import OnFailure, check_on_failure
from ._solution import Progress

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Options(NamedTuple):
    """`fixed_point` documents each of these."""

    method: Method
    rtol: float | None = None
    atol: float = 0.0
    max_evals: int = 1000
    batch_dims: int = 0
    relative_to: Literal["value", "first"] = "value"
    project: Callable[[Any], Any] | None = None
    objective: Callable[[Any], Any] | None = None
    warmup: int = 0
    callback: Callable[[Progress], object] | None = None
    progress: bool = False
    history: bool = False
    has_aux: bool = False
    on_failure: OnFailure = "warn"
    check_every: int | None = 1
    group: "ProcessGroup | None" = None
    args: tuple[Any, ...] = ()
    scale: Any = None
    norm: float = 2
    patience: int | None = None
    recycle: Any = None
    root: bool = False  # the map returns the residual itself

    def check(self) -> None:
        if self.rtol is not None:
            check_number("rtol", self.rtol)
        check_number("atol", self.atol)
        check_count("max_evals", self.max_evals, 1)
        check_count("warmup", self.warmup, 0)
        check_choice("relative_to", self.relative_to, ("value", "first"))
        check_on_failure(self.on_failure)
        check_choice("norm", self.norm, (1, 2, math.inf))
        if self.patience is not None:
            check_count("patience", self.patience, 1)
        if not isinstance(self.args, tuple):
            raise TypeError(f"args must be a tuple, not {type(self.args).__name__}")
        if self.check_every is not None:
            check_count("check_every", self.check_every, 1)
        elif self.on_failure == "raise":
            raise ValueError("check_every=None never reads the outcome, so it cannot raise on it")
        for name in ("project", "objective", "callback"):
            hook = getattr(self, name)
            if hook is not None and not callable(hook):
                raise TypeError(f"{name} must be callable, not {hook!r}")

    def stopping(self, eps: float) -> Stopping:
        # Some way above what a map of this precision can reach: half precision has little to spare.
        default = 1e-10 if eps < 1e-10 else max(1e-5, 2 * eps)
        rtol = default if self.rtol is None else float(self.rtol)
        from_first, patience = self.root or self.relative_to == "first", self.patience or math.inf
        return Stopping(rtol, float(self.atol), from_first, False, float(self.norm), patience)
