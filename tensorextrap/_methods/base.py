"""The two kinds of method: those that mix a window of history, and sequence transformations."""

import sys
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from .._checks import check_count
from .._kernels import Mixing
from .._state import Layout


@dataclass(frozen=True)
class Method:
    """The frozen configuration of an acceleration method. It never calls the map.

    Every method derives from this class, so it is the type of the argument `method`. To add a
    method of your own, derive from `Transformation`.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> isinstance(tx.RRE(order=3), tx.Method)
    True
    """

    # Whether a complex state is packed as pairs of reals, which makes the coefficients real.
    _real: ClassVar[bool] = False

    def _mixing(self, layout: Layout) -> Mixing:
        """How each step combines the history."""
        return Mixing()

    def _workspace(self, layout: Layout) -> int:
        """The bytes needed beyond the window's."""
        return 0


@dataclass(frozen=True)
class Transformation(Method):
    """The base of every method that estimates a limit from a few consecutive terms.

    To add a method, derive from this class and write `terms_needed` and `transform`. It then
    works in `extrapolate`, and in restarted cycles in `fixed_point` and `Accelerator`. A cycle
    takes `warmup` plain steps, as many more as the order needs, and then jumps to the estimate.

    Parameters
    ----------
    order : int, optional
        By default the highest that stored terms allow, and `default_order` in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Attributes
    ----------
    default_order : int
        The order of a cycle when none is given. A subclass may set it.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> class Averaging(tx.Transformation):
    ...     def terms_needed(self, order):
    ...         return order + 1
    ...
    ...     def transform(self, terms, order):
    ...         for _ in range(order):
    ...             terms = (terms[1:] + terms[:-1]) / 2
    ...         return terms[0]
    >>> tx.extrapolate([1, 0, 1, 0], Averaging()).value
    0.5
    """

    order: int | None = None
    warmup: int = field(default=0, kw_only=True)

    default_order: ClassVar[int] = 5

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count("order", self.order, 1)
        check_count("warmup", self.warmup, 0)
        for name in ("terms_needed", "transform"):
            if not (self._overrides(name) or self._overrides(f"_{name}")):
                raise TypeError(f"{type(self).__name__} must define the method {name}")

    def terms_needed(self, order: int) -> int:
        """How many consecutive terms an estimate takes.

        Parameters
        ----------
        order : int
            The order of the estimate, at least 1.

        Returns
        -------
        int
            At least 2, and never fewer for a higher order.

        Examples
        --------
        >>> import tensorextrap as tx
        >>> tx.Epsilon().terms_needed(3)
        7
        """
        return self._terms_needed(order, Layout(0.0))

    def transform(self, terms: Tensor, order: int) -> Tensor:
        """The estimate of the limit. It must leave `terms` alone and keep the samples apart.

        Parameters
        ----------
        terms : Tensor
            Of shape (count, batch, n): exactly `terms_needed(order)` terms of each sample,
            flattened to n entries. They are real or complex, in single or double precision.
        order : int
            The order of the estimate.

        Returns
        -------
        Tensor
            Of shape (batch, n). It may hold NaN where the formula breaks down.

        Examples
        --------
        >>> import torch
        >>> import tensorextrap as tx
        >>> tx.Aitken().transform(torch.tensor([1.0, 1.5, 1.75]).reshape(3, 1, 1), 1)
        tensor([[2.]])
        """
        return self._transform(terms.transpose(0, 1), order, Layout(terms[0], 1))

    # The library calls the two methods below. Its own transformations override these, since they
    # need the layout, and each pair answers through whichever of the two was written.

    def _terms_needed(self, order: int, layout: Layout) -> int:
        count = self.terms_needed(order)
        check_count(f"the result of {type(self).__name__}.terms_needed", count, 2)
        return count

    def _transform(self, terms: Tensor, order: int, layout: Layout) -> Tensor:
        """The estimate (batch, n) from exactly that many terms (batch, count, n).

        An override never waits for the device, and takes inner products through `layout.shards`.
        """
        name = f"{type(self).__name__}.transform"
        if layout.shards:
            raise ValueError(f"{name} needs whole terms, but the state is sharded over ranks")
        estimate, shape = self.transform(terms.transpose(0, 1), order), terms[:, 0].shape
        if not isinstance(estimate, Tensor) or estimate.shape != shape:
            found = tuple(estimate.shape) if isinstance(estimate, Tensor) else type(estimate)
            raise ValueError(f"{name} must return a tensor of shape {tuple(shape)}, not {found}")
        return estimate.to(terms.dtype)

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Transformation, name)

    def _fixed_order(self, layout: Layout) -> int | None:
        """The order that the configuration asks for, if it asks for one."""
        return self.order

    def _highest_order(self, count: int, layout: Layout) -> int:
        """The highest order that `count` terms allow; 0 if they allow none."""
        return bisect_right(range(1, count), count, key=lambda k: self._terms_needed(k, layout))

    def _most_useful(self, layout: Layout) -> int:
        """No order above this one can add anything."""
        return sys.maxsize

    def _cycle_order(self, layout: Layout) -> int:
        """The order in an iteration. A method that cannot iterate raises a ValueError here."""
        # Subclasses written for 0.1.0 spell the default with an underscore.
        return self._fixed_order(layout) or getattr(self, "_default_order", self.default_order)

    def _workspace(self, layout: Layout) -> int:
        count = self._terms_needed(self._cycle_order(layout), layout)
        return 4 * count * layout.batch * layout.n * layout.dtype.itemsize
