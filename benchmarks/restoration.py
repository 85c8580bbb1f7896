"""Denoising beside BM3D, deblurring beside total variation, and what extrapolation adds."""

import itertools
from collections.abc import Iterator
from functools import partial

import bm3d
import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import convolve
from skimage import data

import tensorextrap as tx
from tensorextrap.imaging import psnr
from tensorextrap.imaging._blur import blur_kernel
from tensorextrap.imaging._groups import cosine_basis
from tensorextrap.imaging._variation import Variation

from . import _pictures as pictures
from ._harness import print_table, timed

SIDE, NOISE, RTOL = 160, 0.1, 1e-3
BLURS = {"Gaussian": 2.0, "motion": np.ones((1, 9))}


def scenes() -> dict[str, np.ndarray]:
    """Those with a star had no part in choosing the models' constants."""
    corners = {
        "astronaut": (data.astronaut(), 30, 140),
        "coffee": (data.coffee(), 70, 170),
        "rocket*": (data.rocket(), 200, 240),
        "motorcycle*": (data.stereo_motorcycle()[0], 170, 280),
        "tissue*": (data.immunohistochemistry(), 100, 100),
        "camera (grey)": (data.camera(), 80, 160),
        "brick (grey)": (data.brick(), 100, 100),
        "gravel* (grey)": (data.gravel(), 0, 0),
        "moon* (grey)": (data.moon(), 30, 60),
        "text* (grey)": (data.text(), 6, 100),
    }
    return {name: x[r : r + SIDE, c : c + SIDE] / 255 for name, (x, r, c) in corners.items()}


def damaged(truth: np.ndarray, blur: object, noise: float) -> np.ndarray:
    kernel = blur_kernel(blur, torch.Size(truth.shape[:2])).numpy()
    y = convolve(np.atleast_3d(truth), kernel[..., None]).reshape(truth.shape)
    return y + noise * np.random.default_rng(0).standard_normal(y.shape)


def restored(
    y: np.ndarray, blur: object, device: torch.device, **options: object
) -> tuple[float, tx.imaging.Reconstruction]:
    return timed(partial(tx.imaging.restore, torch.tensor(y, device=device), blur, **options), 1)


def with_mean(rows: Iterator[tuple[str, list[float]]]) -> Iterator[list[str]]:
    """Rows of alternating decibels and seconds, and then their mean."""

    def cells(figures: list[float]) -> list[str]:
        return [f"{q:.2f} ({s:.2f} s)" for q, s in zip(figures[::2], figures[1::2], strict=True)]

    seen = []
    for name, figures in rows:
        seen.append(figures)
        yield [name, *cells(figures)]
    yield ["mean", *cells(np.mean(seen, 0).tolist())]


def denoising(device: torch.device) -> Iterator[tuple[str, list[float]]]:
    for name, truth in scenes().items():
        y = damaged(truth, None, NOISE)
        runs = [restored(y, None, device, model=model) for model in ("patches", "variation")]
        peer = timed(partial(bm3d.bm3d_rgb if y.ndim == 3 else bm3d.bm3d, y, NOISE), 1)
        results = [*((seconds, result.x) for seconds, result in runs), peer]
        yield name, [figure for seconds, x in results for figure in (psnr(x, truth), seconds)]


def deblurring(device: torch.device) -> Iterator[tuple[str, list[float]]]:
    for name, truth in scenes().items():
        figures = []
        for blur, model in itertools.product(BLURS.values(), ("patches", "variation")):
            seconds, result = restored(damaged(truth, blur, 0.01), blur, device, model=model)
            figures += [psnr(result.x, truth), seconds]
        yield name, figures


def shrink_cosines(x: torch.Tensor, sigma: float) -> torch.Tensor:
    """Stands in for a trained network: a convolution, a soft threshold and its transpose."""
    filters = cosine_basis((4, 4), (1, 1))[0].T[1:].reshape(-1, 1, 4, 4).to(x)
    noise = F.conv2d(x.transpose(0, 1), filters).clamp(-sigma / 2, sigma / 2)
    return x - F.conv_transpose2d(noise, filters).transpose(0, 1) / 16


def extrapolation(device: torch.device) -> Iterator[list[str]]:
    truth = scenes()["astronaut"]
    priors = {
        "patches": {"model": "patches"},
        "variation": {"model": "variation"},
        "denoiser=": {"denoiser": shrink_cosines},
    }
    for (prior, options), (kind, blur) in itertools.product(priors.items(), BLURS.items()):
        y = damaged(truth, blur, 0.01)
        runs = [restored(y, blur, device, method=m, **options) for m in ("plain", "auto")]
        cells = (f"{r.evals} ({s:.2f} s, {psnr(r.x, truth):.2f} dB)" for s, r in runs)
        yield [f"{prior}, {kind} blur", *cells]


def fista(problem: Variation, restart: bool) -> int:
    """Evaluations until a step is RTOL times the first, with or without gradient restarts."""
    x = ahead = problem.start
    momentum, first = 1.0, 0.0
    for evals in itertools.count(1):
        new = problem(ahead)
        step = new - ahead
        first = first or float(step.norm())
        if step.norm() <= RTOL * first or evals == 3000:
            break
        if restart and (step * (new - x)).sum() < 0:
            momentum = 1.0
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        x, ahead, momentum = new, torch.lerp(x, new, 1 + (momentum - 1) / following), following
    return evals


def extrapolated(problem: Variation, method: str) -> int:
    return tx.fixed_point(problem, problem.start, method, RTOL, 0, 3000, relative_to="first").evals


def beside_fista(device: torch.device) -> Iterator[list[str]]:
    truth = scenes()["astronaut"]
    for name, blur in {"no": None, **BLURS}.items():
        noise = NOISE if blur is None else 0.01
        y = torch.tensor((damaged(truth, blur, noise) - 0.5) / noise, device=device).float()
        psf = blur_kernel(blur, y.shape[:2]).to(device)
        problem = Variation(y.movedim(-1, 0)[:, None].contiguous(), psf, 1.0)
        solvers = [(extrapolated, "plain"), (fista, False), (fista, True), (extrapolated, "auto")]
        runs = (timed(partial(solve, problem, setting), 1) for solve, setting in solvers)
        yield [f"{name} blur", *(f"{evals} ({seconds:.2f} s)" for seconds, evals in runs)]


def main(device: torch.device) -> None:
    restored(damaged(pictures.astronaut()[:32, :32], 1.0, NOISE), 1.0, device)  # warms up
    print_table(["noise 0.1", "patches", "variation", "BM3D"], with_mean(denoising(device)))
    columns = [f"{blur}: {model}" for blur in BLURS for model in ("patches", "variation")]
    print_table(["blur, noise 0.01", *columns], with_mean(deblurring(device)))
    print_table(["evaluations", "plain", "auto"], extrapolation(device))
    print_table(["variation", "plain", "FISTA", "FISTA, restarted", "auto"], beside_fista(device))
