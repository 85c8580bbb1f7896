"""The stored form of an `Accelerator`, and the migration of older forms."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from ._checks import check_count
from ._kernels import Mixing, Move, Phase
from ._kernels.rules import Ledger
from ._stepper import Stepper

FORMAT = 2

# fmt: off
_LEDGER_1 = (
    "verdict", "move", "latest", "best", "first", "first_size", "accepted", "peak", "gain", "low",
    "idle", "mark", "rest", "length", "strayed", "vetoes", "slope", "trust", "vouched", "probed",
)
# fmt: on
_MOVES_1 = (Move.STEP, Move.JUMP, Move.ZERO, Move.UNDO, Move.FALLBACK, Move.BEST)
_VETOES_1 = 25  # at which format 1 took plain iteration to diverge


def describe(value: Any) -> Any:
    """A configuration in plain values. Test states are the user's to keep, and are left out."""
    if is_dataclass(value):
        settings = {field.name: describe(getattr(value, field.name)) for field in fields(value)}
        return {"name": type(value).__name__, **settings}
    if getattr(value, "shape", None) == ():
        return value.item()
    if isinstance(value, tuple) and all(isinstance(item, (int, float)) for item in value):
        return value
    return value if value is None or isinstance(value, (str, int, float)) else "given"


def same_settings(saved: Any, method: Any) -> bool:
    """Whether `saved` describes `method`. A setting newer than it must be at its default."""
    if not (is_dataclass(method) and isinstance(saved, Mapping)):
        return bool(saved == describe(method))
    return saved.get("name") == type(method).__name__ and all(
        same_settings(saved.get(field.name, describe(field.default)), getattr(method, field.name))
        for field in fields(method)
    )


def cloned(history: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v.clone() if isinstance(v, Tensor) else v for k, v in history.items()}


def capture(stepper: Stepper) -> dict[str, Any]:
    window = stepper.window
    history = {"steps": window.steps, "offset": window.offset, **window.snapshot()}
    history |= {name: buffer.clone() for name, buffer in stepper.buffers().items()}
    if stepper.descent.level is not None:
        history["level"] = stepper.descent.level.clone()
    return history


def restore(stepper: Stepper, history: Mapping[str, Any], version: int) -> None:
    window = stepper.window
    check_count("the saved number of steps", history.get("steps"), 0)
    if version == 1:
        history = _migrate_1(history, window.mixing)
    buffers = {"rows": window.rows, "table": window.table, "gram": window.gram}
    for name, buffer in (buffers | stepper.buffers()).items():
        saved = history.get(name)
        if not isinstance(saved, Tensor) or saved.shape != buffer.shape:
            raise ValueError(
                f"the loaded history does not fit this x: its {name!r} has shape "
                f"{tuple(getattr(saved, 'shape', ()))}, expected {tuple(buffer.shape)}"
            )
        buffer.copy_(saved)
    window.steps, window.offset = history["steps"], history.get("offset", 0)
    if "level" in history:
        stepper.descent.level = history["level"].to(window.table)


def _migrate_1(history: Mapping[str, Any], mixing: Mixing) -> Mapping[str, Any]:
    """Format 1 has the same rows and Gram matrix, and another ledger."""
    table = history.get("table")
    if not isinstance(table, Tensor) or table.ndim != 2 or table.shape[1] < len(_LEDGER_1):
        return history
    old = dict(zip(_LEDGER_1, table.unbind(1), strict=False))
    phase = (old["strayed"] != 0).to(table.dtype) * Phase.ACCELERATED
    if mixing.adaptive:
        phase = phase.masked_fill(old["vetoes"] >= _VETOES_1, Phase.DAMPED)
    new = old | {
        "low": old["low"].where(old["low"] > 0, math.inf),
        "tried_zero": old["probed"],
        "phase": phase,
        "move": table.new_tensor(_MOVES_1)[old["move"].long()],
        "base": old["accepted"],
        "gain": old["gain"].clamp(min=1),
        "trust": old["trust"].where(old["trust"] > 0, 1),
        "damping": torch.full_like(phase, mixing.damping),
        "resume": (old["rest"] + history["steps"] - 1).clamp(min=mixing.warmup),
        "mark": old["accepted"],
        "fell_back": torch.zeros_like(phase),
    }
    ledger = torch.stack([new[name] for name in Ledger._fields], 1)
    return {**history, "table": torch.cat([ledger, table[:, len(_LEDGER_1) :]], 1)}
