"""The limit of a sequence whose terms are already at hand."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_number
from ._kernels.portable import full_precision
from ._limits import auto, named
from ._limits.combination import combination
from ._limits.estimate import Estimate, Findings, publish
from ._limits.refinement import Study
from ._limits.terms import pack_noise, pack_terms
from ._methods import METHODS, Method, Transformation, resolve
from ._methods.arithmetic import widened
from ._methods.polynomial import Projection
from ._methods.richardson import Richardson
from ._methods.tabular import Tabular, real_numbers
from ._state import Layout
from ._types import State, Terms

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Numbers = Sequence[float] | Tensor | np.ndarray


def extrapolate(
    terms: Terms[State] | Mapping[Any, Terms[object]] | Iterator[State],
    method: str | Method = "auto",
    batch_dims: int = 0,
    *,
    steps: Numbers | None = None,
    noise: float | Numbers | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    table: bool = False,
    group: "ProcessGroup | None" = None,
) -> Estimate[State]:
    """Estimate the limit of a sequence, or the antilimit of one that diverges.

    Parameters
    ----------
    terms : list, Tensor, ndarray, DataFrame or dict
        A list of numbers or states, an array with the sequence on axis 0, a data frame with a
        term in each row, or a dict of sequences. For a series, pass the partial sums.
    method : str or Transformation
        "auto" chooses a scalar method for each entry, and has the most reliable error.
    batch_dims : int
        How many leading axes of a term index independent sequences.
    steps : sequence of float, optional
        The positive step, such as a mesh width, at which each term was computed, in any order.
        The limit is then the value at step zero, and the result has the observed `order`.
    noise : float or array_like, optional
        The standard deviation of the terms: one number, one for each term, or one for each entry
        of each term. It is carried into the error, and with `steps` it leads to a least-squares
        fit. Vector methods do not take it.
    rtol, atol : float
        The tolerance behind `converged`. It changes nothing else, and missing it gives no
        warning. By default `rtol` is the square root of the terms' machine epsilon.
    table : bool
        Whether to keep the whole table of a named method.
    group : ProcessGroup, optional
        The processes that each hold a shard of every term.

    Returns
    -------
    Estimate
        The `value` and its `error`.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> n = torch.arange(1, 21, dtype=torch.float64)
    >>> print(f"{tx.extrapolate((1 / n**2).cumsum(0)).value:.10f}")
    1.6449340668
    >>> drag = tx.extrapolate([1.03, 1.013333, 1.005208], steps=[1 / 10, 1 / 15, 1 / 24])
    >>> print(f"{drag.value:.4f}, order {drag.order:.2f}")
    1.0000, order 2.00
    """
    chosen = _transformation(method, table)
    check_number("rtol", 0 if rtol is None else rtol)
    check_number("atol", atol)
    s, layout = pack_terms(terms, batch_dims, group)
    sigma = None if noise is None else pack_noise(noise, s, layout)
    with full_precision(layout.device):
        if steps is not None:
            found = _with_steps(chosen, Study(_steps(steps, chosen), s, sigma, layout), table)
        elif chosen is None:
            found = _automatic(s, sigma, layout)
        else:
            found = _named(chosen, s, sigma, layout, table)
        if chosen is not None:
            found = found._replace(
                method=method.lower() if isinstance(method, str) else _name_of(chosen)
            )
        return publish(found, s, layout, layout.eps**0.5 if rtol is None else rtol, atol)


def _transformation(method: str | Method, table: bool) -> Transformation | None:
    """The method, which is None for "auto"."""
    chosen = resolve(method)
    if chosen == METHODS["auto"]:
        if table:
            raise ValueError('"auto" has no single table; name a method, such as method="epsilon"')
        return None
    if not isinstance(chosen, Transformation):
        names = ", ".join(n for n, m in METHODS.items() if isinstance(m, Transformation))
        raise ValueError(f"{method!r} steers an iteration; for stored terms use auto, {names}")
    if chosen.warmup:
        raise ValueError("warmup belongs to an iteration; slice the first terms off instead")
    return chosen


def _steps(steps: Numbers, method: Transformation | None) -> tuple[float, ...]:
    h = real_numbers("steps", steps)
    if min(h) <= 0:
        raise ValueError(f"steps must be positive, but one is {min(h)}")
    if any(getattr(method, name, None) is not None for name in ("nodes", "ratio", "g")):
        raise ValueError("give steps, or a method with its own nodes, ratio or g, but not both")
    return h


def _automatic(s: Tensor, noise: Tensor | None, layout: Layout) -> Findings:
    if len(s) < auto.FEWEST_TERMS:
        raise ValueError(f"too few terms: at least {auto.FEWEST_TERMS} are needed, not {len(s)}")
    limit = auto.choose(widened(s.flatten(1)), noise, layout)
    return Findings(limit, limit.choice)


def _named(
    method: Transformation, s: Tensor, noise: Tensor | None, layout: Layout, table: bool
) -> Findings:
    if isinstance(method, Tabular):
        method._check_length(len(s))
    if isinstance(method, Richardson) and method.nodes is not None:
        found = Findings(Study(method.nodes, s, noise, layout).apply(method))
    elif isinstance(method, Projection) and noise is None:
        found = combination(method, s, layout)
    else:
        found = Findings(named.apply(method, s, noise, layout))
    return found._replace(table=named.tabulate(method, s, layout) if table else None)


def _with_steps(method: Transformation | None, study: Study, table: bool) -> Findings:
    if method is None:
        limit = study.best()
        return Findings(limit, "richardson", order=limit.choice)
    limit = study.apply(method)
    order = study.best().choice if len(study.steps) > 2 else torch.full_like(limit.error, torch.nan)
    columns = named.tabulate(study.configured(method), study.terms, study.layout) if table else None
    return Findings(limit, order=order, table=columns)


def _name_of(method: Method) -> str:
    names = (name for name, default in METHODS.items() if type(default) is type(method))
    return next(names, type(method).__name__)
