"""What `complete` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor

from .. import Outcome
from .._toolkit import Array, Values, as_tensor, full_precision
from ._inputs import checked_indices
from ._select import Selection


@dataclass(frozen=True, eq=False)
class Completion(Outcome, Generic[Array]):
    """A completed matrix or tensor, with the model that filled it.

    Attributes
    ----------
    x : Tensor, ndarray or None
        The data with its gaps filled, of the kind of the data. Observed entries keep their values.
        It is None if the data was sparse; use `predict` then.
    model : str
        "cp", "tucker", "tt" or "tsvd".
    rank : int or tuple of int
        One number for "cp" and "tsvd", one for each axis for "tucker", and one for each pair of
        neighbouring axes for "tt".
    ridge : float
        The weight of the penalty on the factors, for data scaled to a mean square of 1.
    factors : CPTensor, TuckerTensor, TTTensor or tuple
        The model in tensorly's class. tensorly has none for the t-SVD, which is a named tuple
        `(U, S, Vh)`: the SVD of each frequency of the tubes.
    held_out_error : float
        ‖prediction − value‖ / ‖value‖ on entries that were hidden while the model was chosen.
        It is NaN if there were too few entries to hide any.
    baseline_error : float
        The same measure for the mean of the other entries as the prediction.
    converged : bool
        Whether the final fit met its tolerance, and the model predicts clearly better than a mean.
    evals : int
        The sweeps of alternating least squares, over all trials and the final fit.
    message : str
        What happened, and what to try if that was not convergence.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 9))
    >>> table[2, 3] = np.nan
    >>> result = tx.lowrank.complete(table)
    >>> result.model, result.rank, round(float(result.x[2, 3]), 6)
    ('cp', 1, 12.0)
    """

    x: Array = field(repr=False)
    model: str
    rank: int | tuple[int, ...]
    ridge: float
    factors: Any = field(repr=False)
    held_out_error: float
    baseline_error: float
    converged: bool
    evals: int
    message: str = field(repr=False)
    _choice: Selection = field(repr=False)
    _numpy: bool = field(repr=False)

    def predict(self, indices: Values | Sequence[Tensor]) -> Array:
        """The model's values at some entries, without forming the whole tensor.

        Parameters
        ----------
        indices : array of int, or a sequence of them
            One row for each axis and one column for each entry, as in a sparse COO tensor. An array
            whose shape fits only the other way round is read with one row for each entry.

        Returns
        -------
        Tensor or ndarray
            One value for each entry, of the kind of the data. At an observed entry it is the
            model's value, not the observed one.

        Examples
        --------
        >>> import torch
        >>> import tensorextrap as tx
        >>> table = torch.outer(torch.arange(1.0, 9), torch.arange(1.0, 9)).double()
        >>> table[2, 3] = 0  # not stored, so not observed
        >>> tx.lowrank.complete(table.to_sparse()).predict([[2, 0], [3, 1]]).round(decimals=6)
        tensor([12.,  2.], dtype=torch.float64)
        """
        model, blocks = self._choice.model, self._choice.blocks
        places = _read_indices(indices, model.shape).to(blocks[0].device)
        with full_precision(places.device):
            values: Any = model.predict(blocks, places.reshape(len(places), -1)) * self._choice.unit
        values = values.view(places.shape[1:])
        return values.numpy() if self._numpy else values


def _read_indices(indices: Any, shape: tuple[int, ...]) -> Tensor:
    if isinstance(indices, Sequence) and indices and isinstance(indices[0], Tensor):
        indices = torch.stack(list(indices))
    places = as_tensor(indices if isinstance(indices, Tensor) else np.asarray(indices), "indices")
    if places.numel() and (places.is_floating_point() or places.dtype == torch.bool):
        raise TypeError(f"indices must be integers, not {places.dtype}")
    if places.ndim == 2 and len(places) != len(shape) and places.shape[1] == len(shape):
        places = places.T
    if not places.ndim or len(places) != len(shape):
        raise ValueError(
            f"indices must have shape ({len(shape)}, count), not {tuple(places.shape)}"
        )
    flat = checked_indices(places.long().reshape(len(shape), -1), shape)
    return (flat % flat.new_tensor(shape).unsqueeze(1)).view(places.shape)
