"""Image completion beside biharmonic inpainting and OpenCV's frequency-selective reconstruction."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

from tensorextrap.imaging import psnr

from . import _pictures as pictures
from ._harness import print_table, timed

MASKS = {
    "30% of pixels": lambda shape: pictures.at_random(shape[:2], 0.3),
    "30% of entries": lambda shape: pictures.at_random(shape, 0.3),
    "scratches": lambda shape: pictures.scratches(shape[0]),
    "text": lambda shape: pictures.text(shape[0]),
    "32 × 32 holes": lambda shape: pictures.holes(shape[0]),
}


def quality(device: torch.device) -> Iterator[list[str]]:
    images = {
        "astronaut": pictures.astronaut(),
        "chelsea": data.chelsea()[20:276, 100:356] / 255,
        "coffee": data.coffee()[70:326, 170:426] / 255,
        "rocket": data.rocket()[150:406, 200:456] / 255,
        "camera (grey)": data.camera()[60:316, 130:386] / 255,
        "moon (grey)": data.moon()[:256, :256] / 255,
        "astronaut, blurred": gaussian_filter(pictures.astronaut(), (4, 4, 0)),
    }
    gains: dict[str, list[float]] = {mask: [] for mask in MASKS}
    for name, truth in images.items():
        row = [name]
        for mask, make in MASKS.items():
            if "entries" in mask and truth.ndim == 2:
                row.append("")
                continue
            known = make(truth.shape)
            ours = psnr(pictures.complete(truth, known, device).x, truth)
            gain = ours - psnr(pictures.biharmonic(truth, known), truth)
            row.append(f"{ours:.1f} ({gain:+.1f})")
            if "blurred" not in name:
                gains[mask].append(gain)
        yield row
    yield ["mean gain, less blurred", *(f"{np.mean(gain):+.1f}" for gain in gains.values())]


def textures(device: torch.device) -> Iterator[list[str]]:
    """Those with a star had no part in choosing the models' constants."""
    images = {
        "brick": data.brick()[:256, :256],
        "brick, lower right": data.brick()[256:, 256:],
        "grass": data.grass()[:256, :256],
        "gravel*": data.gravel()[:256, :256],
        "camera": data.camera()[60:316, 130:386],
        "rocket (colour)": data.rocket()[150:406, 200:456],
        "motorcycle* (colour)": data.stereo_motorcycle()[0][120:376, 240:496],
    }
    known = pictures.holes(256, 16, 12)
    solvers = [
        lambda *problem: pictures.complete(*problem, device).x,
        pictures.frequency_selective,
        pictures.biharmonic,
    ]
    for name, image in images.items():
        runs = (timed(partial(solve, image / 255, known), 1) for solve in solvers)
        yield [name, *(f"{psnr(x, image / 255):.1f} ({seconds:.2f} s)" for seconds, x in runs)]


def speed(device: torch.device) -> Iterator[list[str]]:
    truth = data.astronaut() / 255
    for mask in ("30% of pixels", "scratches"):
        known = MASKS[mask](truth.shape)
        repeats = 3 if mask == "scratches" else 1
        ours, _ = timed(partial(pictures.complete, truth, known, device), repeats)
        peer, _ = timed(partial(pictures.biharmonic, truth, known), repeats)
        yield [mask, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.1f}"]


def main(device: torch.device) -> None:
    print_table(["256 × 256", *MASKS], quality(device))
    print_table(["16 × 16 holes", "ours", "OpenCV FSR", "biharmonic"], textures(device))
    print_table(["512 × 512 × 3", "ours, s", "biharmonic, s", "ratio"], speed(device))
