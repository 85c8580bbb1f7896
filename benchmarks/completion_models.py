"""What extrapolation earns for each completion model: the same call with and without it."""

from collections.abc import Iterator
from functools import partial

import torch
from tensorly.datasets import load_indian_pines

import tensorextrap as tx

from . import _pictures as pictures
from ._harness import print_table, timed

MODELS = [
    {"model": "patches"},
    {"model": "smooth"},
    {"model": "tsvd", "strength": 0.002},
    {"model": "tucker", "strength": 0.005},
    {"model": "cp", "rank": 16},
    {"model": "spectral"},
]
METHODS = {
    "plain": "plain",
    "auto": "auto",
    "RRE": tx.RRE(order=5),
    "block RRE": tx.RRE(order=5, algebra=tx.Block()),
    "t-product RRE": tx.RRE(order=5, algebra=tx.TProduct()),
}


def rows(device: torch.device) -> Iterator[list[str]]:
    image = pictures.astronaut()[60:156, 50:146]
    cube = load_indian_pines().tensor[:64, :64, ::4] / 9604
    for options in MODELS:
        truth, share = (cube, 0.1) if options["model"] == "spectral" else (image, 0.3)
        known = pictures.at_random(truth.shape, share)
        call = partial(pictures.complete, truth, known, device, rtol=1e-3, on_failure="ignore")
        runs = {
            name: timed(partial(call, method=method, max_evals=2000, **options), 1)
            for name, method in METHODS.items()
        }
        (slow, plain), (fast, auto) = runs["plain"], runs["auto"]
        yield [
            " ".join(map(str, options.values())),
            f"{tx.imaging.psnr(auto.x, truth):.1f}",
            *(f"{r.evals}{'' if r.converged else '*'} ({s:.1f} s)" for s, r in runs.values()),
            f"{plain.evals / auto.evals:.1f}× ({slow / fast:.1f}×)",
        ]


def main(device: torch.device) -> None:
    print_table(["model", "PSNR", *METHODS, "plain ÷ auto"], rows(device))
