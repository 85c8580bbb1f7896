"""Padé approximants, in lowest terms and without the poles that rounding would add.

The degrees drop to the numerical rank of the linear system, as in the robust Padé approximation of
Gonnet, Güttel and Trefethen.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._toolkit import Values, binary_unit, check_count, check_number, full_precision, widened
from ._inputs import Coefficients, as_argument, as_coefficients, leading

_ROUNDINGS = 8  # a result within so many roundings of zero is zero


@dataclass(frozen=True, eq=False)
class Pade:
    """A rational function P(z) / Q(z) with Q(0) = 1, as `pade` returns it. Call it at z.

    Attributes
    ----------
    numerator, denominator : Tensor
        The coefficients of P and Q along axis 0, the constant one first. Further axes are a batch.
    degrees : tuple of Tensor
        The degrees that P and Q really have.
    poles, zeros : Tensor
        The complex roots of Q and of P along axis 0, the nearest first. In a batch, a function
        with fewer roots than another has the rest at infinity.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> geometric = tx.series.pade([1, 0.5, 0.25, 0.125, 0.0625])
    >>> round(geometric.poles.real.item(), 9), round(geometric(1.0).item(), 9)
    (2.0, 2.0)
    """

    numerator: Tensor
    denominator: Tensor

    @property
    def degrees(self) -> tuple[Tensor, Tensor]:
        return _degree(self.numerator), _degree(self.denominator)

    @property
    def poles(self) -> Tensor:
        return _roots(self.denominator)

    @property
    def zeros(self) -> Tensor:
        return _roots(self.numerator)

    def __call__(self, z: Values) -> Tensor:
        """The value at `z`, which broadcasts with the batch of coefficients."""
        z = as_argument(z, self.numerator)
        return _horner(self.numerator, z) / _horner(self.denominator, z)


def pade(
    coefficients: Coefficients,
    m: int | None = None,
    n: int | None = None,
    *,
    rtol: float | None = None,
) -> Pade:
    """The Padé approximant [m/n] of the power series c₀ + c₁z + …

    Where the coefficients cannot determine so high a degree, because the function is rational or
    because rounding hides the difference, both degrees drop and the spare coefficients are zero.

    Parameters
    ----------
    coefficients : list, Tensor or ndarray
        c₀, c₁, … along axis 0. Further axes are a batch.
    m, n : int, optional
        The degrees of the numerator and of the denominator. Those left out use all the
        coefficients, as near the diagonal as they allow.
    rtol : float, optional
        The relative accuracy of the coefficients, by default a few roundings. Give it for
        measured or truncated ones.

    Returns
    -------
    Pade
        Differentiable in the coefficients, with the degrees held fixed.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> exp = tx.series.pade([1, 1, 1 / 2, 1 / 6, 1 / 24], 2, 2)
    >>> exp.denominator
    tensor([ 1.0000, -0.5000,  0.0833], dtype=torch.float64)
    """
    for name, degree in (("m", m), ("n", n)):
        if degree is not None:
            check_count(name, degree, 0)
    check_number("rtol", rtol or 0)
    given, eps = as_coefficients(coefficients, (m or 0) + (n or 0) + 1, "this approximant")
    if n is None:
        n = (len(given) - 1) // 2 if m is None else len(given) - 1 - m
    if m is None:
        m = len(given) - 1 - n
    c = widened(given[: m + n + 1]).reshape(m + n + 1, -1).T
    with full_precision(c.device):
        parts = _solve(c, m, n, _ROUNDINGS * eps if rtol is None else rtol)
    return Pade(*(part.T.reshape(len(part.T), *given.shape[1:]).to(given.dtype) for part in parts))


def pade_table(
    coefficients: Coefficients, *, rtol: float | None = None
) -> tuple[tuple[Pade, ...], ...]:
    """Every Padé approximant that the coefficients determine, above and below the diagonal.

    Parameters
    ----------
    coefficients : list, Tensor or ndarray
        c₀, c₁, … along axis 0. Further axes are a batch.
    rtol : float, optional
        The relative accuracy of the coefficients, as in `pade`.

    Returns
    -------
    tuple of tuple of Pade
        `table[m][n]` is [m/n], for every m + n below the number of coefficients.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> table = tx.series.pade_table([1, 1, 1 / 2])
    >>> [[round(entry(0.5).item(), 3) for entry in row] for row in table]
    [[1.0, 2.0, 1.6], [1.5, 1.667], [1.625]]
    """
    c, _ = as_coefficients(coefficients, 1, "the Padé table")
    rows = (range(len(c) - m) for m in range(len(c)))
    return tuple(tuple(pade(c, m, n, rtol=rtol) for n in row) for m, row in enumerate(rows))


def _solve(c: Tensor, m: int, n: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """The lowest-degree P and Q for which Qf − P starts past z^(m + n), for each row of c."""
    if n == 0:
        return c[:, : m + 1], torch.ones_like(c[:, :1])
    # Column j holds the coefficients of zʲf.
    shifts = torch.stack([pad(c, (j, 0))[:, : m + n + 1] for j in range(n + 1)], 2)
    system, units = _equilibrated(shifts[:, m + 1 :])
    _, singular, right = torch.linalg.svd(system.detach())
    lost = (singular <= tolerance * singular[:, :1]).sum(1).clamp(max=m)
    p, q = pad(c[:, :0], (0, m + 1)), pad(c[:, :0], (0, n + 1))
    for drop in [0] if c.is_meta else lost.unique().tolist():
        rows = slice(None) if c.is_meta else lost == drop
        if drop:
            lower = _solve(c[rows], m - drop, n - drop, tolerance)
            p[rows], q[rows] = (pad(part, (0, drop)) for part in lower)
        else:
            null = _null_vector(system[rows], right[rows, -1:])
            null = _without_noise(null, tolerance * null.detach().abs().amax(1, keepdim=True))
            p[rows], q[rows] = _in_lowest_terms(
                shifts[rows, : m + 1], null / units[rows], tolerance
            )
    return p, q


def _equilibrated(system: Tensor) -> tuple[Tensor, Tensor]:
    """The system with rows and columns of like size, and the units of its unknowns.

    A change of the unit of z is one such scaling. Coefficients like n! need the general one.
    """
    sizes = system.detach().abs()
    rows, columns = torch.ones_like(sizes[..., :1]), _powers_of_radius(sizes)
    for _ in range(12):
        rows = rows * _unit((sizes / rows / columns).amax(2, keepdim=True))
        columns = columns * _unit((sizes / rows / columns).amax(1, keepdim=True)).sqrt()
    rows, columns = binary_unit(rows), binary_unit(columns)
    return system / rows / columns, columns[:, 0]


def _unit(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, sizes, 1)


def _powers_of_radius(sizes: Tensor) -> Tensor:
    """Sizes for the columns that follow the mean growth from one to the next."""
    peaks = sizes.amax(1, keepdim=True)
    edge = max(peaks.shape[2] // 4, 1)
    first, last = (part.amax(2, keepdim=True) for part in (peaks[..., :edge], peaks[..., -edge:]))
    growth = ((last.log() - first.log()) / (peaks.shape[2] - edge)).nan_to_num(0, 0, 0)
    return torch.exp(growth * (torch.arange(peaks.shape[2], device=peaks.device) - edge))


def _null_vector(system: Tensor, guess: Tensor) -> Tensor:
    """The null vector from a solve, since the derivative of an SVD fails where values repeat."""
    bordered = torch.cat([system, guess], 1)
    identity = torch.eye(bordered.shape[1], dtype=system.dtype, device=system.device)
    # Only the zero function, whose P has no degree left to drop, can still be singular here.
    singular = torch.linalg.lu_factor_ex(bordered.detach()).info[:, None, None] != 0
    last = identity[:, -1:].expand(len(system), -1, -1)
    return torch.linalg.solve_ex(torch.where(singular, identity, bordered), last).result[..., 0]


def _in_lowest_terms(shifts: Tensor, q: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """P from Q, and both without any power of z that they share."""
    products = shifts * q[:, None]
    p = _without_noise(products.sum(2), 4 * tolerance * products.detach().abs().sum(2))
    shared = leading(q == 0)
    p, q = (
        pad(part, (0, q.shape[1])).gather(1, shared + torch.arange(part.shape[1], device=q.device))
        for part in (p, q)
    )
    return p / q[:, :1], q / q[:, :1]


def _without_noise(values: Tensor, noise: Tensor) -> Tensor:
    """Zero for what is only rounding. Its derivative stays, since that need not vanish."""
    return values - torch.where(values.abs() <= noise, values, 0).detach()


def _horner(coefficients: Tensor, z: Tensor | complex) -> Tensor:
    value = torch.zeros_like(coefficients[0])
    for coefficient in coefficients.flip(0):
        value = value * z + coefficient
    return value


def _degree(coefficients: Tensor) -> Tensor:
    zeros = leading(coefficients.flip(0).movedim(0, -1) == 0)[..., 0]
    return (len(coefficients) - 1 - zeros).clamp(min=0)


def _roots(coefficients: Tensor) -> Tensor:
    """The eigenvalues of the companion matrices, which are balanced before they are solved."""
    c, degrees = (
        widened(coefficients).reshape(len(coefficients), -1).T,
        _degree(coefficients).flatten(),
    )
    most = int(degrees.max()) if len(degrees) else 0
    roots = c.new_full((len(c), most), torch.inf, dtype=c.dtype.to_complex())
    for degree in set(degrees.tolist()) - {0}:
        some = c[degrees == degree]
        top = -(some[:, :degree] / some[:, degree, None]).flip(1)[:, None]
        below = torch.eye(degree - 1, degree, dtype=c.dtype, device=c.device).expand(
            len(some), -1, -1
        )
        found = torch.linalg.eigvals(torch.cat([top, below], 1))
        roots[degrees == degree, :degree] = found.gather(1, found.abs().argsort(dim=1, stable=True))
    dtype = torch.promote_types(coefficients.dtype, torch.cfloat)
    return roots.T.reshape(most, *coefficients.shape[1:]).to(dtype)
