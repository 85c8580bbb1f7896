"""Time and memory of completion up to 120 frames, with 20% of the pixels known."""

import numpy as np
import torch

from ._pictures import Problem, at_random, carphone, print_scaling


def clip(frames: int) -> Problem:
    """Carphone's first frames, played forwards and backwards."""
    truth = np.round(255 * carphone()).astype(np.uint8)
    truth = np.pad(truth, [(0, frames - len(truth)), (0, 0), (0, 0), (0, 0)], "reflect")
    return truth, at_random(truth.shape[:3], 0.2)


def main(device: torch.device) -> None:
    if carphone() is not None:
        print_scaling(clip, [30, 120], device)
