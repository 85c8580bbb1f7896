"""An import of deepinv that also works beside a CPU-only torch."""

import importlib
import sys
import warnings
from types import ModuleType

import torch

_OPERATORS = torch.library.Library("torchvision", "FRAGMENT")  # they last as long as this does


def import_deepinv() -> ModuleType:
    """deepinv imports torchvision, whose compiled part may not load beside a CPU-only torch.

    The import then fails for want of two detection operators. Declaring them is enough, because
    neither is called.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            importlib.import_module("torchvision")
        except RuntimeError:
            for name in [name for name in sys.modules if name.split(".")[0] == "torchvision"]:
                del sys.modules[name]
            for name in ("nms", "qnms"):
                _OPERATORS.define(f"{name}(Tensor dets, Tensor scores, float threshold) -> Tensor")
        return importlib.import_module("deepinv")
