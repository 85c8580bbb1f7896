"""Finding out what a map depends on, from calls that are being made anyway."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._leaves import is_dtensor
from .eager import untraced
from .nested import requires_grad, tensors_in


def ancestors(output: Any, is_end: Callable[[Any], bool] = lambda node: False) -> Iterator[Any]:
    """The nodes of the graph behind `output`, up to and including those that are ends."""
    tensors = (tensor for tensor in tensors_in(output) if tensor.requires_grad)
    nodes: list[Any] = [torch.autograd.graph.get_gradient_edge(tensor).node for tensor in tensors]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            if not is_end(node):
                nodes.extend(child for child, _ in node.next_functions)


class Sources(NamedTuple):
    """Where the graph of one call of the map begins."""

    state: bool  # at its argument
    others: bool  # at anything else: this is what there are derivatives for
    copies: list[tuple[int, Tensor]]  # at x.detach().requires_grad_(), by the part copied


class Watch:
    """Leaves grad mode on, which costs nothing, until an output requires grad; then turns it off.

    It stays on for a map that differentiates with respect to its own argument, and each graph
    dies with its call. With `tangents`, forward mode is turned off after the first call.
    """

    def __init__(self, keep_witness: bool, tangents: bool) -> None:
        self.found = False
        self.saw_tensors = False  # in an output, as against NumPy arrays and numbers alone
        self.witness: list[Tensor] = []  # an output that leads to what was found
        self._keep_witness, self._tangents = keep_witness, tangents
        self._leaves: list[Tensor] | None = None
        self._weights: set[Any] | None = None  # those that were cached with their derivatives
        self._since = 0 if torch.compiler.is_compiling() else torch.autograd._get_sequence_nr()

    @contextmanager
    def iteration(self) -> Iterator[None]:
        """Restore the modes afterwards, and clear torch's caches of what was made without them."""
        tangents = self._tangents and torch._C._is_fwd_grad_enabled()
        try:
            with torch.set_grad_enabled(torch.is_grad_enabled()):
                yield
        finally:
            if tangents:
                torch._C._set_fwd_grad_enabled(True)
            if self._weights is not None:
                torch.clear_autocast_cache()
                for key in parametrize._cache.keys() - self._weights:
                    del parametrize._cache[key]

    def around(self, f: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def watched(x: Any) -> Any:
            output = f(x)
            self.saw_tensors = (
                self.saw_tensors or type(output) is Tensor or bool(list(tensors_in(output)))
            )
            if self._tangents:
                self._turn_off(torch._C._set_fwd_grad_enabled)
            if type(output) is Tensor and not output.requires_grad:
                return output
            if torch.is_grad_enabled() and requires_grad(output):
                untraced(self._inspect, x, output)
            return output

        return watched

    def _turn_off(self, set_mode: Callable[[bool], object]) -> None:
        if self._weights is None:
            self._weights = set(parametrize._cache)
        set_mode(False)

    def _inspect(self, x: Any, output: Any) -> None:
        first = self.is_new
        sources = self.sources(x, output)
        self.found = first or sources.others
        if self._keep_witness:
            self.witness = [tensor for tensor in tensors_in(output) if tensor.requires_grad]
        if not sources.copies:
            self.found = True
            self._turn_off(torch.set_grad_enabled)

    @property
    def is_new(self) -> bool:
        """Whether it has seen no graph yet."""
        return self._leaves is None

    def sources(self, x: Any, output: Any, entry: Any = None) -> Sources:
        """Walk back from `output` to the node `entry`, to leaves and to older graphs."""
        leaves, state, others = [], False, False
        for node in ancestors(output, lambda n: n is entry or n._sequence_nr() < self._since):
            if node is entry:
                state = True
            elif hasattr(node, "variable"):
                leaves.append(node.variable)
            elif node._sequence_nr() < self._since:
                others = True
        # A copy is a leaf that is new on each call, so one call alone can only suspect it.
        first, known = self.is_new, {id(leaf) for leaf in self._leaves or ()}
        self._leaves, parts, copies = leaves, list(tensors_in(x)), []
        for leaf in leaves:
            if id(leaf) not in known and (part := _copied_part(leaf, parts, first)) is not None:
                copies.append((part, leaf))
        return Sources(state, others or len(copies) < len(leaves), copies)


def _copied_part(leaf: Tensor, parts: list[Tensor], suspect: bool) -> int | None:
    if isinstance(leaf, torch.nn.Parameter) or is_dtensor(leaf) or leaf.layout != torch.strided:
        return None
    kind = (leaf.numel(), leaf.dtype, leaf.device)
    alike = [
        i
        for i, part in enumerate(parts)
        if not is_dtensor(part) and (part.numel(), part.dtype, part.device) == kind
    ]
    if suspect:
        return next(iter(alike), None)
    shared = [i for i in alike if parts[i].data_ptr() == leaf.data_ptr()]
    equal = (i for i in alike if torch.equal(parts[i].flatten(), leaf.flatten()))
    return shared[0] if shared else next(equal, None)
