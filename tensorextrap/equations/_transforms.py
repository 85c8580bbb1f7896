"""The orthonormal sine and cosine transforms that diagonalise −Δ along an axis with sides."""

import math
from typing import Any, NamedTuple

import scipy.fft
import torch
from torch import Tensor

from ._axis import DIRICHLET, NEUMANN


class Modes(NamedTuple):
    """Mode k is the sine or cosine of π (k + lowest) (j + gap) / length at the points j."""

    sine: bool
    lowest: float  # the half waves in the first mode
    gap: float  # the steps from the low side to the first point
    type: int  # scipy's name for the transform

    def length(self, n: int) -> float:
        return n - 1 + 2 * self.gap

    def transform(
        self, u: Tensor, dim: int, *, inverse: bool = False, overwrite: bool = False
    ) -> Tensor:
        """The coefficients of `u` along `dim`, or the values that have these coefficients."""
        if not u.is_cpu or u.requires_grad:
            return self._by_fft(u.movedim(dim, -1), inverse).movedim(-1, dim)
        # Several times faster than the padded FFT.
        transform = getattr(scipy.fft, "i" * inverse + ("dst" if self.sine else "dct"))
        options = {"axis": dim, "norm": "ortho", "workers": torch.get_num_threads()}
        return torch.from_numpy(transform(u.numpy(), self.type, overwrite_x=overwrite, **options))

    def _by_fft(self, u: Tensor, inverse: bool) -> Tensor:
        n, length = u.shape[-1], self.length(u.shape[-1])
        index = torch.arange(n, dtype=u.dtype, device=u.device)
        scale = torch.where(
            index + self.lowest > 0, index.new_tensor(2 / length), 1 / length
        ).sqrt()
        given, wanted = (self.lowest, self.gap) if inverse else (self.gap, self.lowest)

        def phase(turns: Any) -> Tensor:
            return torch.polar(torch.ones_like(index), turns * (-math.pi / length))

        terms = (u * scale if inverse else u) * phase(index * wanted)
        sums = torch.fft.fft(terms, round(2 * length))[..., :n] * phase(given * (index + wanted))
        result = -sums.imag if self.sine else sums.real
        return result.contiguous() if inverse else result * scale


MODES = {
    (DIRICHLET, DIRICHLET): Modes(sine=True, lowest=1, gap=1, type=1),
    (NEUMANN, NEUMANN): Modes(sine=False, lowest=0, gap=0.5, type=2),
    (DIRICHLET, NEUMANN): Modes(sine=True, lowest=0.5, gap=0.5, type=4),
    (NEUMANN, DIRICHLET): Modes(sine=False, lowest=0.5, gap=0.5, type=4),
}
