"""Damage a photograph in four ways, repair it, and draw before and after."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageOps
from scipy.ndimage import gaussian_filter

import tensorextrap as tx


def repairs(truth: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The picture before and after, for each kind of damage."""
    rng = np.random.default_rng(0)
    side = len(truth)
    ink = Image.new("1", (side, side))
    for top in range(0, side, 32):
        ImageDraw.Draw(ink).text((4, top), "Slow iterations made fast " * 4, 1, font_size=22)
    ImageDraw.Draw(ink).line(rng.integers(0, side, 12).tolist(), 1, width=3)
    masks = {
        "20% of pixels": rng.random((side, side, 1)) < 0.2,
        "20% of entries": rng.random(truth.shape) < 0.2,
        "text and scratches": ~np.atleast_3d(ink),
    }
    pairs = {}
    for name, observed in masks.items():
        damaged = truth * observed
        pairs[name] = damaged, tx.imaging.complete(damaged, observed).x
    blurred = gaussian_filter(truth, (2, 2, 0)) + 0.005 * rng.standard_normal(truth.shape)
    pairs["blur and noise"] = blurred, tx.imaging.restore(blurred, blur=2.0).x
    return pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--input", type=Path, help="a photograph; by default Matplotlib's sample")
    parser.add_argument("--size", type=int, default=256, help="the side of the square to use")
    parser.add_argument("--output", type=Path, default=Path("output/complete_image.png"))
    arguments = parser.parse_args()

    source = arguments.input or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    with Image.open(source) as image:
        truth = np.array(ImageOps.fit(image.convert("RGB"), (arguments.size,) * 2)) / 255
    figure = Figure(figsize=(9, 4.9), layout="constrained")
    for column, (name, pair) in zip(figure.subplots(2, 4).T, repairs(truth).items(), strict=True):
        score = f"{tx.imaging.psnr(pair[1], truth):.1f} dB"
        print(f"{name:20}{tx.imaging.psnr(pair[0], truth):.1f} dB before, {score} after")
        for axes, picture, title in zip(column, pair, (name, score), strict=True):
            axes.imshow(picture.clip(0, 1))
            axes.set_title(title)
            axes.set_axis_off()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
