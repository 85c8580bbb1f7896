"""Pictures, masks and peers for the imaging benchmarks."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from skimage import data
from skimage.restoration import inpaint_biharmonic

import tensorextrap as tx

from ._harness import DATA, peak_bytes, print_table, timed

Problem = tuple[np.ndarray, np.ndarray]  # the truth, and where it is known


def astronaut() -> np.ndarray:
    return data.astronaut()[:256, 128:384] / 255


def carphone() -> np.ndarray | None:
    path = DATA / "video" / "carphone_30f.npz"
    if path.exists():
        return np.load(path)["frames"] / 255
    print(f"Skipping carphone: {path} is absent.\n")
    return None


def at_random(shape: tuple[int, ...], share: float) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32) < share


def scratches(side: int) -> np.ndarray:
    page = Image.new("L", (side, side))
    for line in np.random.default_rng(0).integers(0, side, (10, 4)).tolist():
        ImageDraw.Draw(page).line(line, 255, width=3)
    return np.array(page) == 0


def text(side: int) -> np.ndarray:
    page = Image.new("L", (side, side))
    for top in range(6, side - 20, 32):
        ImageDraw.Draw(page).text((4, top), "Slow iterations made fast " * 3, 255, font_size=20)
    return np.array(page) < 64


def holes(side: int, width: int = 32, count: int = 6) -> np.ndarray:
    known = np.ones((side, side), bool)
    for row, column in np.random.default_rng(0).integers(8, side - width - 8, (count, 2)):
        known[row : row + width, column : column + width] = False
    return known


def frequency_selective(truth: np.ndarray, known: np.ndarray) -> np.ndarray:
    """OpenCV's INPAINT_FSR_FAST, which takes 8-bit pictures with their colours in reverse."""
    import cv2

    order = np.s_[..., ::-1] if truth.ndim == 3 else np.s_[...]
    damaged = np.ascontiguousarray(np.round(255 * hide(truth, known))[order], np.uint8)
    filled = np.zeros_like(damaged)
    cv2.xphoto.inpaint(damaged, known.astype(np.uint8), filled, cv2.xphoto.INPAINT_FSR_FAST)
    return hide(truth, known) + hide(filled[order] / 255, ~known)


def biharmonic(truth: np.ndarray, known: np.ndarray) -> np.ndarray:
    """One image by scikit-image, which takes a mask for each channel only one at a time."""
    if known.ndim == 3:
        planes = zip(truth.transpose(2, 0, 1), known.transpose(2, 0, 1), strict=True)
        return np.dstack([biharmonic(*plane) for plane in planes])
    return inpaint_biharmonic(
        hide(truth, known), ~known, channel_axis=2 if truth.ndim == 3 else None
    )


def hide(truth: np.ndarray, known: np.ndarray) -> np.ndarray:
    return truth * (known if known.ndim == truth.ndim else known[..., None])


def complete(
    truth: np.ndarray, known: np.ndarray, device: torch.device, **options: object
) -> tx.imaging.Reconstruction:
    return tx.imaging.complete(torch.tensor(hide(truth, known), device=device), known, **options)


def print_scaling(make: Callable[[int], Problem], sizes: list[int], device: torch.device) -> None:
    """Time and memory for each size, each in a process of its own."""

    def row(size: int) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            report = Path(folder, "report.json")
            peak = peak_bytes(_prepare, make, size, device, report)
            shape, seconds, quality = json.loads(report.read_text())
        rate = seconds / np.prod(shape[:-1]) * 1e6
        name = " × ".join(map(str, shape))
        return [name, f"{quality:.1f}", f"{seconds:.0f}", f"{rate:.1f}", f"{peak / 1e9:.2f}"]

    print_table(["8-bit input", "PSNR", "s", "s a megapixel", "added GB"], map(row, sizes))


def _prepare(
    make: Callable[[int], Problem], size: int, device: torch.device, report: Path
) -> Callable[[], None]:
    truth, known = make(size)

    def work() -> None:
        seconds, x = timed(lambda: complete(truth, known, device).x, 1)
        report.write_text(json.dumps([truth.shape, seconds, tx.imaging.psnr(x, truth)]))

    return work
