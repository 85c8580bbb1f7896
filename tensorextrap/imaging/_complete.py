"""`complete`: its arguments, and the loop over samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import Method
from .._toolkit import (
    Array,
    OnFailure,
    Values,
    check_choice,
    check_count,
    check_number,
    check_on_failure,
    report,
)
from ._choose import Model, Trials
from ._fill import Chooser, fill_tiles, fill_whole
from ._layout import AXES, Layout, cast, real_tensor, working_precision
from ._lowrank import CP, TSVD, Tucker
from ._patches import Patches
from ._result import Reconstruction
from ._smooth import MAX_COLOURS
from ._solver import Solver
from ._spectral import Spectral
from ._tally import Tally

_SETTINGS = {
    "auto": (),
    "patches": ("strength",),
    "smooth": ("strength",),
    "spectral": ("rank",),
    "tsvd": ("strength",),
    "tucker": ("strength", "rank"),
    "cp": ("rank",),
}


def complete(
    data: Array,
    observed: Values | None = None,
    layout: str | None = None,
    *,
    model: str = "auto",
    strength: float | None = None,
    rank: int | Sequence[int] | None = None,
    method: str | Method = "auto",
    rtol: float | None = None,
    max_evals: int = 1000,
    progress: bool = False,
    on_failure: OnFailure = "warn",
) -> Reconstruction[Array]:
    """Fill in the entries of an image, a video or a cube that were not observed.

    Observed entries come back exactly. The others may hold anything, NaN included.

    Parameters
    ----------
    data : Tensor or ndarray
        Integers or floats, in any range.
    observed : Tensor or ndarray, optional
        True where `data` is known. It may lack the axes N, T and C, or have length 1 there.
        Without it, NaN marks what is missing, as does the mask of a masked array.
    layout : str, optional
        A letter for each axis, from N (samples), T (frames), C (channels), H and W. By default
        "HW", "HWC", "THWC" or "NTHWC".
    model : {"auto", "patches", "smooth", "spectral", "tsvd", "tucker", "cp"}
        With "auto", trials on held-out entries choose the model.
    strength : float, optional
        The regularisation of "patches", "smooth", "tsvd" or "tucker".
    rank : int or sequence of int, optional
        For "spectral", "cp" or "tucker". The last also takes one for each axis but N.
    method : str or Method
        The extrapolation, as for `fixed_point`. An algebra sees one sample, in `layout`.
    rtol : float, optional
        The final solve ends when its step is this share of its first step.
    max_evals : int
        The most evaluations in any one solve.
    progress : bool
        Show a progress bar.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a final solve does not converge.

    Returns
    -------
    Reconstruction
        Its `x` has the kind, shape, dtype and device of `data`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> rows, columns = np.mgrid[:32, :32] / 32
    >>> image = np.sin(3 * rows) * columns
    >>> observed = np.random.default_rng(0).random((32, 32)) < 0.3
    >>> result = tx.imaging.complete(image * observed, observed)
    >>> tx.imaging.psnr(result.x, image) > 35
    True
    """
    tensor = real_tensor(data, "data")
    axes = Layout.of(tensor, layout)
    check_on_failure(on_failure)
    plan = _plan(model, strength, rank, axes)
    known = _known(data, tensor, observed, axes)
    result = tensor.clone()
    models: list[str] = []
    tally = Tally(tensor.numel() if progress else None)
    with tally, torch.no_grad(), torch.autocast(tensor.device.type, enabled=False):
        solver = Solver(method, rtol, max_evals, axes, tally)
        for sample, seen in zip(axes.standard(result), known, strict=True):
            alive = seen.flatten(1).any(1).expand(len(sample))
            part, seen = (sample, seen) if alive.all() else (sample[alive], seen[alive])
            if isinstance(plan, TSVD | Tucker | CP):
                models += fill_whole(part, seen, plan, solver)
            else:
                models += fill_tiles(part, seen, plan, solver)
            if not alive.all():
                _interpolate_channels(sample, part, alive)
            tally.end_sample()
    outcome = tally.result(
        result, models, batch="N" in axes.names, numpy=not isinstance(data, Tensor)
    )
    report(outcome, on_failure)
    return outcome


def _plan(
    name: str, strength: float | None, rank: Any, axes: Layout
) -> TSVD | Tucker | CP | Chooser:
    """A model of the whole array, or a function that picks one for each tile."""
    check_choice("model", name, _SETTINGS)
    for option, value in (("strength", strength), ("rank", rank)):
        if value is not None and option not in _SETTINGS[name]:
            takers = ", ".join(repr(key) for key, taken in _SETTINGS.items() if option in taken)
            raise ValueError(f"{option} applies to the models {takers}, not to {name!r}")
    if strength is not None:
        check_number("strength", strength, positive=name != "smooth")
    if name == "tucker":
        return Tucker(strength, None if rank is None else _ranks_by_axis(rank, axes))
    if rank is not None:
        check_count("rank", rank, 1)
    if name in ("tsvd", "cp"):
        return TSVD(strength) if name == "tsvd" else CP(rank)

    def choose(values: Tensor, known: Tensor) -> Model:
        if name == "spectral":
            return Spectral(rank)
        if name == "patches" and len(known) > MAX_COLOURS:
            raise ValueError(
                f"with more than {MAX_COLOURS} channels, 'patches' needs whole pixels to be "
                "missing; use the model 'spectral'"
            )
        trials = Trials(values, known)
        if name == "patches":
            return Patches(strength or 1.0, trials.smooth(0.0))
        return trials.smooth(strength) if name == "smooth" else trials.best()

    return choose


def _ranks_by_axis(rank: Any, axes: Layout) -> tuple[int, ...]:
    names = axes.sample_names
    ranks = list(rank) if isinstance(rank, Sequence) else [rank] * len(names)
    if len(ranks) != len(names):
        raise ValueError(f"rank must be one number, or one for each axis of {names!r}, not {rank}")
    for value in ranks:
        check_count("rank", value, 1)
    return tuple(ranks[names.index(axis)] if axis in names else 1 for axis in AXES[1:])


def _known(data: Any, tensor: Tensor, observed: Any, axes: Layout) -> Tensor:
    """The checked mask, (N, C, T, H, W). C is 1 if every pixel is wholly known or missing."""
    if observed is None:
        mask = ~tensor.isnan()
        if isinstance(data, np.ma.MaskedArray):
            mask &= torch.from_numpy(~np.ma.getmaskarray(data))
    else:
        mask = real_tensor(observed, "observed").to(tensor.device)
    known, values = axes.standard(axes.align(mask)), axes.standard(tensor)
    if known.dtype != torch.bool:
        if not ((known == 0) | (known == 1) | (known == 255)).all():
            raise ValueError("observed must be boolean, or hold only 0 and 1 (or 255)")
        known = known != 0
    if all(torch.equal(channel, known[:, 0]) for channel in known.unbind(1)[1:]):
        known = known[:, :1]
    known = known.expand(len(values), -1, *values.shape[2:])
    for index, (sample, seen) in enumerate(zip(values, known, strict=True)):
        where = f" in sample {index}" if "N" in axes.names else ""
        if not seen.any():
            raise ValueError(f"the mask is empty: no entry is observed{where}")
        if sample.is_floating_point() and (count := _count_not_finite(sample, seen)):
            raise ValueError(
                f"{count} observed entries are NaN or infinite{where}; mark them as missing"
            )
    return known


def _count_not_finite(sample: Tensor, known: Tensor) -> int:
    frames = zip(sample.split(16, 1), known.split(16, 1), strict=True)  # small temporaries
    return sum(int((seen & ~values.isfinite()).count_nonzero()) for values, seen in frames)


def _interpolate_channels(sample: Tensor, filled: Tensor, alive: Tensor) -> None:
    """Write `filled` to the channels that are `alive`, and interpolate linearly between them."""
    positions = alive.nonzero()[:, 0].tolist()
    for channel in range(len(sample)):
        place = float(np.interp(channel, positions, range(len(positions))))
        below, share = int(place), place % 1
        if share:
            pair = filled[below : below + 2].to(working_precision(sample))
            sample[channel] = cast(pair[0] * (1 - share) + pair[1] * share, sample.dtype)
        else:
            sample[channel] = filled[below]
