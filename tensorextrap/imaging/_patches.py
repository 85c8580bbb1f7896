"""The patch model: similar patches share a Gaussian, which is learned from the image itself.

Each round groups the patches of the current estimate and measures every group's covariance. The
most probable image under those Gaussians solves a linear problem, and starts the next round.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ._grid import PixelSolver, box_sum, dilate, laplacian, mix
from ._groups import Grouping, Groups, centre, cosine_basis, precision
from ._region import Region
from ._smooth import Smooth
from ._solver import Solver
from ._waves import continue_waves, wide_holes

# Variance added to every group, by round. A high floor at first wipes out the start's artefacts.
_FLOORS = (1.6, 0.85, 0.45, 0.25)
_ROUND_EVALS = 6
_REST_EVALS = 4
_MOMENTUM = 1.0
_COLOUR_FLOOR = 0.02
_COMPONENTS = 4


@dataclass(frozen=True)
class Patches:
    """`strength` scales the variance below which a group's detail counts as an artefact."""

    strength: float = 1.0
    start: Smooth = field(default_factory=Smooth)

    def __call__(self, values: Tensor, known: Tensor, solver: Solver) -> Tensor:
        # Patches far from any gap would cost time and change nothing.
        near = dilate(~known.all(0, keepdim=True), (0, 2, 2))
        grouping = self._grouping(known)
        corners = box_sum(near, grouping.shape, [(0, 0)] * 3)[0]
        if corners.count_nonzero() < grouping.size or math.prod(grouping.shape) < 4:
            return self.start(values, known, solver)
        x = self.start(values, known, solver, final=False)
        # In a video, other frames say more than a hole's surroundings.
        holes = None if self.start.time else wide_holes(known)
        if holes is None:
            return self._refine_channels(x, known, corners, grouping, solver)
        # Patches sharpen edges but blur a regular texture, so the mean of the two is the safest.
        waves = continue_waves(x, holes, solver)
        x = self._refine_channels(waves, known, corners, grouping, solver)
        return torch.where(holes, (x + waves) / 2, x)

    def _refine_channels(
        self, x: Tensor, known: Tensor, corners: Tensor, grouping: Grouping, solver: Solver
    ) -> Tensor:
        if len(known) > 1 or len(x) == 1:
            return self._refine(x, known, corners, grouping, solver, guides=len(x))
        # Where whole pixels are missing, channels say nothing about each other's values. The
        # leading principal component then finds the structure, at a fraction of the cost.
        detail = laplacian(x).flatten(1)
        axes = torch.linalg.eigh(detail @ detail.T).eigenvectors.flip(1)[:, :_COMPONENTS]
        parts = mix(axes.T, x)
        refined = self._refine(parts, known, corners, grouping, solver, guides=1)
        return x + mix(axes, refined - parts)

    def _grouping(self, known: Tensor) -> Grouping:
        """Small patches are quick, but each should hold a few known entries."""
        share = int(known.count_nonzero()) / known.numel()
        side = 4 if share > 0.4 else 5 if share > 0.15 or self.start.time else 6
        sizes = zip((2 if self.start.time else 1, side, side), known.shape[1:], strict=True)
        shape = tuple(min(most, size // 2 + 1) for most, size in sizes)
        return Grouping(shape, depth=5, features=max(6, math.prod(shape) // 4), distance=0.5)

    def _refine(
        self,
        x: Tensor,
        known: Tensor,
        corners: Tensor,
        grouping: Grouping,
        solver: Solver,
        guides: int,
    ) -> Tensor:
        """All rounds for the first `guides` channels, then a few steps for the others."""
        unit = ((x[:guides] * laplacian(x[:guides])).mean() / 2).sqrt().clamp(min=1e-12)
        lead, rest = x[:guides] / unit, x[guides:] / unit
        previous, region = lead, Region(known)
        basis, roughness = cosine_basis(grouping.shape, (self.start.time, 1, 1))
        spectrum = (roughness + 0.3) ** -1.1
        spectrum /= spectrum.mean()
        floor = (basis * spectrum @ basis.T).to(x)
        for number, level in enumerate(_FLOORS, 1):
            final = number == len(_FLOORS)
            previous, lead = lead, torch.lerp(previous, lead, 1 + _MOMENTUM)
            prior = _Prior(
                grouping(lead.mean(0), corners, seed=number),
                torch.cat([lead, rest]) if final else lead,
                floor,
                self.strength * level,
                region,
                coupled=len(known) > 1,
            )
            # No group's precision exceeds the floor's, so steps of this size cannot diverge.
            blocks = prior.coverage(grouping.shape) * (0.55 / float(spectrum.min()))
            descend = partial(
                solver.minimise,
                prior.hessian,
                PixelSolver(blocks, region.take(~known)),
                region=region,
                rtol=0.05,
            )
            limit = None if final else _ROUND_EVALS
            lead = descend(lead, gradient=prior.gradient(lead), final=final, limit=limit)
        if len(rest):  # more steps change little, so they are taken only for a caller's tolerance
            final = solver.rtol is not None
            limit = None if final else _REST_EVALS
            rest = descend(rest, gradient=prior.gradient(rest), final=final, limit=limit)
        return torch.cat([lead, rest]) * unit


class _Prior:
    """For each group, a precision over a patch's positions times one over its channels."""

    def __init__(
        self,
        batches: list[Groups],
        x: Tensor,
        floor: Tensor,
        level: float,
        region: Region,
        *,
        coupled: bool,
    ) -> None:
        self._region, self._size = region, x.shape[1:]
        self._identity = torch.eye(len(x) if coupled else 1, dtype=x.dtype, device=x.device)
        self._batches = [(groups, *self._learn(groups, x, floor, level)) for groups in batches]

    def _learn(
        self, groups: Groups, x: Tensor, floor: Tensor, level: float
    ) -> tuple[Tensor, Tensor]:
        patches = centre(groups.read(x))
        covariance = (patches.mT @ patches).sum(0) / (patches.shape[2] * len(self._identity))
        variance = covariance.diagonal(dim1=1, dim2=2).mean(1) - covariance.mean((1, 2))
        added = level * (variance.clamp(min=0) + 1e-3).sqrt()
        spatial = precision(covariance, added[:, None, None], floor)
        if len(self._identity) == 1:
            return spatial, self._identity.expand(len(spatial), 1, 1)
        # Weighted by the spatial precision, since fine detail is what has to be predicted.
        pulls = (patches @ spatial).flatten(2).transpose(0, 1)
        colours = _unit_trace(pulls @ patches.flatten(2).permute(1, 2, 0))
        colours = _unit_trace(colours + _COLOUR_FLOOR * self._identity)
        return spatial, torch.linalg.inv_ex((colours + colours.mT) / 2).inverse

    def gradient(self, x: Tensor) -> Tensor:
        """On the region, for the picture `x`, whose own patches give each group's mean."""
        return self._pull(x, centred=True)

    def hessian(self, move: Tensor) -> Tensor:
        return self._pull(self._region.spread(move), centred=False)

    def _pull(self, x: Tensor, *, centred: bool) -> Tensor:
        total = x.new_zeros(x.shape)
        for groups, spatial, colour in self._batches:
            patches = centre(groups.read(x)) if centred else groups.read(x)
            pulls = torch.empty_like(patches)
            for channel, pull in zip(patches, pulls, strict=True):
                torch.bmm(channel, spatial, out=pull)
            if len(self._identity) > 1:
                weights = colour.permute(1, 2, 0)[..., None, None]
                torch.mul(weights[0], pulls[0], out=patches)
                for weight, pull in zip(weights[1:], pulls[1:], strict=True):
                    patches.addcmul_(weight, pull)
                pulls = patches
            groups.add(total, pulls)
        return self._region.take(total)

    def coverage(self, shape: tuple[int, ...]) -> Tensor:
        """At each pixel of the region, the summed channel precisions of the patches over it."""
        at_corners = self._identity.new_zeros(self._identity.numel(), self._size.numel())
        for groups, _, colour in self._batches:
            at_corners[:, groups.starts] = colour.flatten(1).T[..., None]
        total = box_sum(at_corners.view(-1, *self._size), shape, [(n - 1, 0) for n in shape])
        blocks = self._region.take(total).unflatten(0, self._identity.shape)
        return blocks + self._identity[..., None, None, None] / 8


def _unit_trace(matrices: Tensor) -> Tensor:
    return matrices / matrices.diagonal(dim1=1, dim2=2).sum(1).clamp(min=1e-12)[:, None, None]
