"""Complete fluorescence spectra from a tenth of their entries, and draw one of them.

The data is tensorly's kinetic fluorescence tensor: samples × emission × excitation × time.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tensorly.datasets import load_kinetic

import tensorextrap as tx


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=64, help="how many samples to use")
    parser.add_argument("--model", default="auto", help="auto, cp, tucker, tt or tsvd")
    parser.add_argument("--output", type=Path, default=Path("output/complete_spectra.png"))
    arguments = parser.parse_args()

    kinetic = load_kinetic()
    truth = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)[: arguments.samples]
    damaged = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, truth, np.nan)
    result = tx.lowrank.complete(damaged, model=arguments.model)
    hidden = np.isnan(damaged) & ~np.isnan(truth)
    error = np.linalg.norm((result.x - truth)[hidden]) / np.linalg.norm(truth[hidden])
    print(f"model {result.model} of rank {result.rank}, in {result.evals} sweeps")
    print(f"error {error:.2%} on the hidden entries, estimated as {result.held_out_error:.2%}")

    figure = Figure(figsize=(9, 5), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    arrays = {"10% of entries": damaged, f"completed, error {error:.1%}": result.x, "truth": truth}
    low, high = np.nanmin(truth[0]), np.nanmax(truth[0])
    for panel, (title, array) in zip(panels, arrays.items(), strict=True):
        panel.imshow(array[0].reshape(-1, truth.shape[-1]).T, vmin=low, vmax=high, aspect="auto")
        panel.set(title=title, ylabel="time")
    panels[-1].set_xlabel("pair of wavelengths, in the first sample")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
