"""The state of the jumps in plain values, which `torch.load` reads with its defaults."""

import copy
from dataclasses import is_dataclass
from typing import Any, TypeVar

from torch import Tensor

from .. import Accelerator
from ._bfgs import InverseHessian
from ._iteration import Iteration
from ._jumps import Jumps, new_accelerator
from ._noise import NoiseTest
from ._parameters import Parameters
from ._progress import Progress
from ._quasi_newton import QuasiNewton

T = TypeVar("T")

VERSION = 2


def save(jumps: Jumps) -> dict[str, Any]:
    return {"version": VERSION, **_plain(jumps)}


def check(saved: Any) -> None:
    if (version := saved.get("version")) not in (1, VERSION):
        raise ValueError(f"the checkpoint has version {version}; this release reads 1 to {VERSION}")


def load(saved: dict[str, Any], parameters: Parameters, order: int | None) -> Jumps:
    if saved["version"] == 1:
        return _migrate(saved, parameters)

    def build(kind: type[T], values: dict[str, Any], **parts: Any) -> T:
        place = parameters.device, parameters.dtype
        own: dict[str, Any] = {
            name: value.to(*place, copy=True) if isinstance(value, Tensor) else value
            for name, value in values.items()
            if name != "version"
        }
        return kind(**own | parts)

    test, run = saved["test"], saved["run"]
    if run is not None and "hessian" in run:
        products = run["hessian"]["products"].to("cpu", copy=True)
        hessian = build(InverseHessian, run["hessian"], products=products)
        run = build(QuasiNewton, run, hessian=hessian)
    elif run is not None:
        accelerator = new_accelerator(parameters, order)
        accelerator.load_state_dict(run["accelerator"])
        run = build(Iteration, run, accelerator=accelerator)
    progress = build(Progress, saved["progress"])
    return build(Jumps, saved, test=test and build(NoiseTest, test), run=run, progress=progress)


def _plain(value: Any) -> Any:
    if isinstance(value, Accelerator):
        return value.state_dict()
    if is_dataclass(value):
        return {name: _plain(field) for name, field in vars(value).items()}
    return copy.deepcopy(value)


def _migrate(saved: dict[str, Any], parameters: Parameters) -> Jumps:
    """Version 1 kept iterates without their gradients, from which no curvature can be read."""
    jumps = Jumps(progress=Progress(saved.get("accepted", 0), saved.get("rejected", 0)))
    if origin := saved.get("origin"):
        pairs = zip(parameters.positions, parameters.tensors, strict=True)
        jumps.origin = parameters.pack(origin.get(i, p) for i, p in pairs)
    return jumps
