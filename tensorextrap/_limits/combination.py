"""How a polynomial method combined the terms: its weights and its generalised residual."""

import torch
from torch import Tensor

from .._algebra import Block, TProduct
from .._methods.polynomial import Projection
from .._state import Layout
from .estimate import Findings
from .named import order_for, with_error


def combination(method: Projection, s: Tensor, layout: Layout) -> Findings:
    """The estimate, with a weight for each of the terms (count, batch, n) and the residual."""
    order, algebra = order_for(method, len(s), layout), method.algebra
    first = len(s) - method._terms_needed(order, layout)
    value, residual, weights = method._combination(s[first:].transpose(0, 1), order, layout)
    weights = torch.nn.functional.pad(weights, (0, 0, 0, 0, first, len(s) - first - order - 1))
    if not (isinstance(algebra, Block) or getattr(algebra, "block", False)):
        weights = weights[..., 0, 0]
    if isinstance(algebra, TProduct):  # from one problem for each frequency to tubes
        inverse = torch.fft.ifft if layout.dtype.is_complex else torch.fft.irfft
        spectra = weights.unflatten(0, (layout.batch, -1)).movedim(1, -1)
        weights = inverse(spectra, n=layout.shape[algebra.dim])
    weights = weights.movedim(1, 0).reshape(len(s), *layout.batch_shape, *weights.shape[2:])
    return Findings(with_error(value, method, s, layout), weights=weights, residual=residual)
