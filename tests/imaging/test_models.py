from unittest import mock

import numpy as np
import pytest
import torch
from scipy.ndimage import correlate1d, gaussian_filter
from skimage import data as samples

import tensorextrap as tx
from tensorextrap.imaging import complete
from tensorextrap.imaging._grid import PixelSolver
from tensorextrap.imaging._region import Region
from tests.imaging.scenes import biharmonic, decibels, low_rank, photo, pixels_kept


def scratches(side):
    rows, columns = np.mgrid[:side, :side]
    return ((rows + 2 * columns) % 41 > 4) & (abs(rows - 30) > 1)


def hole(side):
    known = np.ones((side, side), bool)
    known[20:44, 15:40] = False
    return known


@pytest.mark.parametrize(
    ("known", "gain"),
    [(pixels_kept((64, 64)), 0.5), (pixels_kept((64, 64, 3)), 5), (scratches(64), 0)],
    ids=["pixels", "entries", "scratches"],
)
def test_the_default_beats_biharmonic_on_a_photograph(known, gain):
    truth = photo() / 255
    result = complete(truth, known)
    assert result.model == "patches"
    assert decibels(result.x, truth) > decibels(biharmonic(truth, known), truth) + gain


@pytest.mark.parametrize("known", [pixels_kept((64, 64)), scratches(64), hole(64)])
@pytest.mark.parametrize("name", ["blurred", "waves"])
def test_the_default_beats_biharmonic_on_very_smooth_images(name, known):
    rows, columns = np.mgrid[:64, :64] / 64
    blurred = gaussian_filter(samples.camera()[100:164, 200:264] / 255, 4)
    truth = blurred if name == "blurred" else 0.5 + 0.4 * np.sin(5 * rows) * np.cos(4 * columns)
    assert decibels(complete(truth, known).x, truth) > decibels(biharmonic(truth, known), truth)


def test_a_regular_texture_is_continued_across_a_hole():
    rows, columns = np.mgrid[:64, :64]
    truth = 0.5 + 0.2 * np.sin(0.7 * rows + 0.3 * columns) + 0.2 * np.sign(np.sin(0.55 * columns))
    known = np.ones((64, 64), bool)
    known[24:40, 20:36] = False
    x = complete(truth, known).x
    assert decibels(x, truth) > decibels(biharmonic(truth, known), truth) + 10


def test_holes_in_brick_are_filled_better_than_by_frequency_selective_reconstruction():
    truth, known = samples.brick()[:256, :256] / 255, np.ones((256, 256), bool)
    for row, column in np.random.default_rng(0).integers(8, 232, (12, 2)):
        known[row : row + 16, column : column + 16] = False
    opencv = 38.1  # what its INPAINT_FSR_FAST reaches
    assert decibels(complete(truth * known, known).x, truth) > opencv + 1


def test_a_scratch_is_solved_on_its_own_pixels():
    known, sizes = np.ones((96, 96), bool), []
    known[40:43, 10:80] = False

    def spy(f, x0, *arguments, **options):
        sizes.append(x0.numel())
        return tx.fixed_point(f, x0, *arguments, **options)

    truth = photo(96)[..., 0] / 255
    with mock.patch("tensorextrap.imaging._solver.fixed_point", spy):
        x = complete(truth, known, model="smooth", strength=0, rtol=1e-6).x
    assert sizes == [7 * 74]
    assert np.abs(x - biharmonic(truth, known)).max() < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_a_region_has_the_laplacian_of_the_whole_grid(seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(2, 4, 20, 17, generator=generator)
    known = torch.rand(1, 4, 20, 17, generator=generator) > 0.01
    region = Region(known, (1, 1, 1))
    near = region.spread(region.laplacian(region.take(x), 0.5))
    whole = -sum(
        weight * correlate1d(x.numpy(), [1, -2, 1], axis, mode="nearest")
        for axis, weight in ((1, 0.5), (2, 1), (3, 1))
    )
    assert region.take(x).numel() < x.numel() / 2
    assert np.allclose(near[:, ~known[0]], whole[:, ~known[0]], atol=1e-5)


def test_smooth_is_biharmonic_inpainting_in_a_hole():
    truth = photo() / 255
    x = complete(truth, hole(64), model="smooth", strength=0, rtol=1e-6).x
    assert np.abs(x - biharmonic(truth, hole(64))).max() < 1e-3


def test_video_borrows_from_other_frames_and_fills_a_lost_one():
    truth = np.stack([samples.camera()[120:152, 200 + t : 232 + t] / 255 for t in range(6)])
    known = pixels_kept(truth.shape, 0.2)
    alone = np.stack([biharmonic(*pair) for pair in zip(truth, known, strict=True)])
    known[3] = False
    x = complete(truth, known, "THW").x
    assert decibels(x, truth) > decibels(alone, truth) + 1


def test_a_cube_borrows_from_other_bands():
    from tensorly.datasets import load_indian_pines

    truth = load_indian_pines().tensor[:40, :40, ::5] / 9604
    known = pixels_kept(truth.shape, 0.2)
    result = complete(truth, known)
    assert result.model == "spectral"
    assert decibels(result.x, truth) > decibels(biharmonic(truth, known), truth) + 3


def test_the_default_recognises_a_low_rank_table():
    truth = low_rank((48, 48, 1), 2)[..., 0]
    result = complete(truth, pixels_kept(truth.shape, 0.5))
    assert result.model == "tsvd"
    assert np.linalg.norm(result.x - truth) < 0.03 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "tsvd"},
        {"model": "tucker"},
        {"model": "tucker", "rank": (2, 2, 2)},
        {"model": "cp"},
        {"model": "cp", "rank": 2},
        {"model": "spectral", "rank": 2},
    ],
    ids=str,
)
def test_low_rank_tensors_are_recovered(options, device):
    truth = torch.tensor(low_rank((20, 18, 12), 2), device=device)
    result = complete(truth, pixels_kept(truth.shape, 0.6), **options)
    assert (result.x - truth).norm() < 0.01 * truth.norm()


def test_tsvd_is_a_fixed_point_of_block_circulant_thresholding():
    truth = photo(12) / photo(12).max()
    known = pixels_kept(truth.shape, 0.6) | (truth == 1)
    x = complete(truth, known, model="tsvd", strength=0.02, rtol=1e-9).x
    circulant = np.block([[x[..., (i - j) % 3] for j in range(3)] for i in range(3)])
    left, singular, right = np.linalg.svd(circulant)
    shrunk = left * np.maximum(singular - 0.02 * 12 * np.sqrt(3), 0) @ right
    assert np.allclose(np.dstack(np.split(shrunk[:, :12], 3))[~known], x[~known], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "smooth", "strength": 0},
        {"model": "patches"},
        {"model": "tsvd", "strength": 0.002},
        {"model": "tucker", "strength": 0.01, "rtol": 1e-6},
        {"model": "cp", "rank": 3, "rtol": 1e-6},
    ],
    ids=str,
)
def test_extrapolation_saves_evaluations(options):
    known = pixels_kept((24, 24, 3))
    plain, fast = (
        complete(photo(24) / 255, known, method=method, max_evals=5000, **{"rtol": 1e-3} | options)
        for method in ("plain", "auto")
    )
    assert fast.evals < plain.evals / 2


@pytest.mark.parametrize("algebra", [tx.Global(), tx.Block(dims=2), tx.TProduct(dim=-1)], ids=str)
def test_algebras_reach_the_same_picture(algebra):
    options = {"model": "smooth", "strength": 0.0, "rtol": 1e-5}
    data, known = photo(24) / 255, pixels_kept((24, 24))
    result = complete(data, known, method=tx.RRE(order=5, algebra=algebra), **options)
    assert np.abs(result.x - biharmonic(data, known)).max() < 1e-3


def test_pixel_systems_match_lapack():
    generator = torch.Generator().manual_seed(0)
    roots, right = (torch.randn(*shape, generator=generator) for shape in [(30, 4, 9), (30, 4)])
    blocks, free = roots @ roots.mT, torch.rand(30, 4, generator=generator) < 0.6
    solver = PixelSolver(blocks.permute(1, 2, 0)[..., None, None], free.T[..., None, None])
    solved = solver(right.T[..., None, None])[..., 0, 0].T
    for block, b, f, x in zip(blocks, right, free, solved, strict=True):
        assert torch.allclose(x[f], torch.linalg.solve(block[f][:, f], b[f]), atol=1e-5)
        assert not x[~f].any()
