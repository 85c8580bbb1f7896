"""One method at work on one batch: it is shown f(x) and proposes the next x."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._algebra import Algebra, Global
from ._block_fit import BlockFit, block_depth
from ._cycle import Cycle
from ._descent import Descent
from ._kernels import Mixing, Move, Stopping, make_window
from ._kernels.memory import check_fits
from ._kernels.portable import full_precision
from ._kernels.rows import assign
from ._kernels.rules import Row
from ._methods import Anderson, Auto, Method, Transformation
from ._options import Options
from ._recycling import Recycler
from ._state import Layout
from ._subspace import Subspace

_PROBE = 0.3  # the first step toward a root, as a share of ‖x0‖


def plan(options: Options, layout: Layout) -> Mixing:
    """How the window mixes. Refuses a method that does not suit the problem or cannot fit."""
    method = options.method
    mixing = method._mixing(layout)
    if options.warmup:
        mixing = mixing._replace(warmup=options.warmup)
    if isinstance(method, Anderson) and method.depth is None:
        mixing = mixing._replace(depth=min(mixing.depth, options.max_evals))
    if options.root:
        _check_root_method(method)
        mixing = mixing._replace(adaptive=mixing.depth > 0, root=True)
    if options.recycle is not None:
        _check_recycling(options, layout)
        if mixing.depth == layout.total_n:
            # Seeds that span the space need room beside them, or each new column would cost one.
            twice = copy.copy(layout)
            twice.total_n *= 2
            mixing = mixing._replace(depth=max(mixing.depth, method._mixing(twice).depth))
    rows, gram = 2 * mixing.depth + Row.EXTRA_ROWS, mixing.depth**2
    if algebra := _algebra_of(method):
        depth = block_depth(algebra, layout, mixing.depth, mixing.adaptive)
        rows, gram = rows + 2 * depth, gram + (depth * algebra._columns(layout.unsplit())) ** 2
    window = rows * layout.n * layout.dtype.itemsize + 8 * gram
    check_fits(layout.batch * window + method._workspace(layout), layout.device, method)
    return mixing


def _algebra_of(method: Method) -> Algebra | None:
    """The algebra of a window whose weights are not scalars."""
    if isinstance(method, (Auto, Anderson)) and not isinstance(method.algebra, Global):
        return method.algebra
    return None


def _check_recycling(options: Options, layout: Layout) -> None:
    if not isinstance(options.recycle, Subspace):
        raise TypeError(f"recycle must be a Subspace(), not {options.recycle!r}")
    if not isinstance(options.method, (Auto, Anderson)):
        raise ValueError(f"recycle= needs the history of Auto or Anderson, not {options.method}")
    options.recycle._admit(layout)


def _check_root_method(method: Method) -> None:
    if not isinstance(method, (Auto, Anderson)) or getattr(method, "damping", 1) != 1:
        raise ValueError(
            f"root has no map to iterate and estimates its own damping, so its method must be "
            f'"auto", Auto(...) or an undamped Anderson(...), not {method}'
        )


class Stepper:
    """The window makes every step. What is done between steps may then amend its proposal."""

    def __init__(
        self, options: Options, layout: Layout, x0: Tensor, mixing: Mixing, stopping: Stopping
    ) -> None:
        method = options.method
        self.layout, self.project, self.objective = layout, options.project, options.objective
        self.window = make_window(
            x0, layout.batch, layout.n, mixing, stopping, layout.eps, layout.shards
        )
        self.cycle = None
        if isinstance(method, Transformation):
            self.cycle = Cycle(method, layout, options.warmup)
        self._schedule: Callable[[int], float] | None = None
        if isinstance(method, Anderson) and callable(method.damping):
            self._schedule = method._damping_at
            self.window.keep_weights()
        algebra, has_history = _algebra_of(method), mixing.depth * layout.batch > 0
        self.fits: list[Recycler | BlockFit] = []
        if options.recycle is not None and has_history:
            self.fits.append(Recycler(options.recycle, self.window))
        if algebra is not None and has_history:
            self.fits.append(BlockFit(algebra, layout, self.window))
        hooks = (self.project, self.objective, self._schedule, *self.fits)
        self._amends = layout.rounds or any(hook is not None for hook in hooks)
        # If not, a loop may as well call the window itself.
        self.has_work = self._amends or self.cycle is not None or mixing.root
        self.descent = Descent(layout)
        self._trend: Tensor | None = None
        if self.objective is not None:
            self.descent.level = self._objective_at_point()

    def step(
        self, output: Tensor, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        """The next point, as a new tensor of the layout's `flat_shape`."""
        window, trend = self.window, self._trend if trend is None else trend
        if self.fits and any(fit.on_trial for fit in self.fits):
            trend = self._with_objections(output, residual, trend)
        if self.cycle is not None:
            proposal = self.cycle.step(window, output, trend)
        elif window.mixing.root:
            if window.steps == 0:
                window.field("damping").copy_(self._probing_damping(output))
            proposal = window.step(None, output, trend)
        else:
            proposal = window.step(output, residual, trend)
        if not self._amends:
            return proposal
        if self.fits:
            # They write only to buffers, and small operations cost less without version counters.
            with full_precision(window.device), torch.inference_mode():
                for fit in self.fits:
                    fit.amend()
        if self._schedule is not None:
            self._follow_schedule(self._schedule(window.steps - 1))
        self._make_feasible()
        if self.objective is not None:
            self._keep_descending()
        return proposal.copy_(window.point.view(proposal.shape))

    def buffers(self) -> dict[str, Tensor]:
        """What a checkpoint needs beyond the window."""
        parts = [part for part in (self.cycle, *self.fits) if part is not None]
        return {name: buffer for part in parts for name, buffer in part.buffers().items()}

    def state(self, rows: Tensor) -> Any:
        """A state of the caller's own, from rows of the window."""
        return self.layout.unpack(rows.clone(memory_format=torch.contiguous_format))

    def _with_objections(
        self, output: Tensor, residual: Tensor | None, trend: Tensor | None
    ) -> Tensor:
        """The trend, made positive where a fit wants its own jump undone and no objective fell."""
        window = self.window
        r = (output if residual is None else residual).detach().view(window.point.shape)
        size = window.norm(r - window.point if residual is None and not window.mixing.root else r)
        trend = torch.zeros_like(size) if trend is None else trend
        for fit in self.fits:
            if fit.on_trial:
                trend = trend.masked_fill(fit.objects_to(size) & (trend == 0), 1)
        return trend

    def _probing_damping(self, residual: Tensor) -> Tensor:
        """The damping of a first step that depends on neither the scale nor the sign of F."""
        window, shards = self.window, self.layout.shards
        r = residual.detach().view(window.point.shape)
        size, length = window.norm(window.point), window.norm(r)
        uneven = torch.linspace(1, 2, window.n, dtype=r.dtype, device=r.device)
        orientation = shards.sum((r / length[:, None].to(r.dtype) * uneven).sum(1))
        return (_PROBE * size.masked_fill(size == 0, 1) / length).copysign(orientation)

    def _follow_schedule(self, damping: float) -> None:
        """Add the part of the fitted residual, r − ΔR γ, that the first damping leaves out."""
        window = self.window
        assert window.weights is not None
        weights = window.weights.to(window.dtype)[..., None]
        fit = (window.rows[:, : window.mixing.depth] * weights).where(weights != 0, 0).sum(1)
        point = window.point + (damping - window.mixing.damping) * (window.row(Row.LAST_R) - fit)
        move = window.field("move")
        assign(window.point, (move <= Move.UNDO) | (move == Move.JUMP), point)

    def _make_feasible(self, among: Tensor | None = None) -> None:
        """Project the point, and round it to what the map will really be given."""
        if self.project is None and not self.layout.rounds:
            return
        state = self.state(self.window.point)
        if self.project is not None:
            state = self.project(state)
        point = self.layout.pack(state, "the output of project").detach()
        if self.project is not None and self.layout.rounds:
            point = self.layout.pack(self.layout.unpack(point))
        moving = self.window.field("move") != Move.BEST
        assign(self.window.point, moving if among is None else among, point)

    def _objective_at_point(self) -> Tensor:
        assert self.objective is not None
        return self.descent.read(self.objective(self.state(self.window.point)))

    def _keep_descending(self) -> None:
        """The objective is known before the map is called, so a bad jump costs no evaluation."""
        level = self._objective_at_point()
        worse = (self.window.field("move") >= Move.JUMP) & (self.descent.trend(level) > 0)
        if not worse.is_cpu or torch.compiler.is_compiling() or worse.any():
            self.window.retract(worse)
            self._make_feasible(worse)
            level = self._objective_at_point()
        self._trend, self.descent.level = self.descent.trend(level).clamp(max=0), level
