"""What `complete` and `restore` return."""

from dataclasses import dataclass, field
from typing import Generic

from .. import Outcome
from .._toolkit import Array, describe


@dataclass(frozen=True, eq=False)
class Reconstruction(Outcome, Generic[Array]):
    """A completed or restored array, and how the solves behind it went.

    Attributes
    ----------
    x : Tensor or ndarray
        The result, in the kind, shape, dtype and device of the data.
    converged : Tensor or ndarray of bool
        Whether the final solve of every tile met its tolerance. If the layout has an N axis,
        there is one value for each sample.
    residual : Tensor or ndarray
        The last step of that solve as a share of its first step, in the worst tile.
    evals : int
        Calls of the fixed-point maps, summed over stages, tiles and samples.
    model : str
        The name of the model, or the names if samples or tiles differ.
    message : str
        What happened, and what to try if that was not convergence.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> ramp = np.tile(np.arange(8.0), (8, 1))
    >>> ramp[4, 4] = np.nan
    >>> result = tx.imaging.complete(ramp, model="smooth")
    >>> bool(result.converged), result.model, round(float(result.x[4, 4]), 2)
    (True, 'smooth', 4.0)
    """

    x: Array = field(repr=False)
    converged: Array
    residual: Array
    evals: int
    model: str

    @property
    def message(self) -> str:
        """What happened, and what to try if that was not convergence."""
        advice = "that is the last step as a share of the first; raise max_evals or rtol"
        return describe(self.converged, self.residual, self.evals, advice)
