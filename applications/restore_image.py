"""Remove noise and blur from a photograph with each model, and draw the results."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from scipy.ndimage import convolve

import tensorextrap as tx

DAMAGE = {"noise": (np.ones((1, 1)), 0.1), "motion blur": (np.eye(7) / 7, 0.01)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--input", type=Path, help="a photograph; by default Matplotlib's sample")
    parser.add_argument("--size", type=int, default=256, help="the side of the square to use")
    parser.add_argument("--output", type=Path, default=Path("output/restore_image.png"))
    arguments = parser.parse_args()

    source = arguments.input or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    with Image.open(source) as image:
        truth = np.array(ImageOps.fit(image.convert("RGB"), (arguments.size,) * 2)) / 255
    rng = np.random.default_rng(0)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for row, (name, (kernel, noise)) in zip(figure.subplots(2, 3), DAMAGE.items(), strict=True):
        damaged = convolve(truth, kernel[..., None]) + noise * rng.standard_normal(truth.shape)
        pictures = {name: damaged}
        for model in ("variation", "patches"):
            pictures[model] = tx.imaging.restore(damaged, kernel, model=model).x
        for axes, (label, picture) in zip(row, pictures.items(), strict=True):
            title = f"{label}: {tx.imaging.psnr(picture, truth):.1f} dB"
            print(title)
            axes.imshow(picture.clip(0, 1))
            axes.set_title(title)
            axes.set_axis_off()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
