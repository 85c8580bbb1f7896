"""The low-rank formats, by name."""

from .base import Blocks, Model
from .cp import CP
from .train import TensorTrain
from .tsvd import TSVD
from .tucker import Tucker

MODELS: dict[str, type[Model]] = {kind.name: kind for kind in (CP, Tucker, TensorTrain, TSVD)}

__all__ = ["CP", "MODELS", "TSVD", "Blocks", "Model", "TensorTrain", "Tucker"]
