import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import convolve, gaussian_filter, uniform_filter
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from skimage.restoration import denoise_tv_chambolle

from tensorextrap import fixed_point
from tensorextrap.imaging import _tiles, psnr, restore, ssim
from tensorextrap.imaging._restore import noise_level
from tensorextrap.imaging._variation import Variation
from tests.imaging.scenes import decibels, photo

TRUTH = photo(48) / 255


def noisy(x, deviation):
    return x + deviation * np.random.default_rng(0).standard_normal(x.shape)


@pytest.mark.parametrize(("model", "gain"), [("variation", 0.5), ("auto", 2)])
def test_denoising_beats_tuned_total_variation(model, gain):
    y = noisy(TRUTH, 0.08)
    peers = (denoise_tv_chambolle(y, weight, channel_axis=-1) for weight in (0.04, 0.06, 0.09))
    best = max(decibels(x, TRUTH) for x in peers)
    assert decibels(restore(y, model=model).x, TRUTH) > best + gain


def test_patches_are_level_with_bm3d_on_a_texture():
    truth = samples.brick()[100:196, 100:196] / 255
    result = restore(noisy(truth, 0.1))
    assert (result.model, result.converged) == ("patches", True)
    bm3d = 33.84  # what bm3d 4.0.3 reaches when it is told the noise
    assert decibels(result.x, truth) > bm3d - 0.3


def test_patches_deblur_better_than_variation():
    truth, kernel = samples.camera()[112:176, 192:256] / 255, np.ones((1, 9)) / 9
    y = noisy(convolve(truth, kernel), 0.01)
    ours, rough = (decibels(restore(y, kernel, model=m).x, truth) for m in ("auto", "variation"))
    assert ours > rough + 1


def test_a_cube_is_denoised_through_its_few_spectra():
    truth = TRUTH[:24, :24] @ np.random.default_rng(1).random((3, 40)) / 1.5
    y = noisy(truth, 0.1)
    assert decibels(restore(y).x, truth) > decibels(y, truth) + 13


@pytest.mark.parametrize("blur", [None, 1.0])
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (-1e30, 0), (255, 1e4)])
def test_units_do_not_matter(scale, offset, blur):
    y = noisy(TRUTH[:20, :20], 0.05)
    x = (restore(y * scale + offset, blur).x - offset) / scale
    assert np.abs(x - restore(y, blur).x).mean() < 0.005


def test_a_picture_without_noise_comes_back():
    truth = np.kron(np.eye(4), np.ones((8, 8)))
    assert np.abs(restore(truth, noise=0).x - truth).max() < 1e-3


def test_tiles_leave_no_seams(monkeypatch):
    truth = samples.camera()[100:132, 150:300] / 255
    y = noisy(truth, 0.05)
    whole = decibels(restore(y).x, truth)
    monkeypatch.setattr(_tiles, "_PIXELS", 32 * 80)
    assert decibels(restore(y).x, truth) > whole - 0.2


def box_filter(x):
    return F.avg_pool2d(F.pad(x, (1, 1, 1, 1), mode="replicate"), 3, 1)


def test_a_users_denoiser_is_accelerated_to_the_same_picture():
    y = noisy(gaussian_filter(TRUTH, (1.5, 1.5, 0)), 0.005)

    def denoiser(x, sigma):
        frame = denoise_tv_chambolle(x[0].numpy(), sigma, 0, max_num_iter=8, channel_axis=0)
        return torch.from_numpy(frame)[None]

    fast, plain = (restore(y, 1.5, denoiser=denoiser, method=m) for m in ("auto", "plain"))
    assert fast.model == "denoiser"
    assert decibels(fast.x, TRUTH) > decibels(y, TRUTH) + 2
    assert decibels(fast.x, plain.x) > 40
    assert fast.evals < plain.evals


def test_a_module_sees_frames_in_its_own_precision_and_unit_range():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones((), dtype=torch.float64))

        def forward(self, x, sigma=None):
            self.seen = (x.shape, x.dtype, float(x.max()), sigma)
            return box_filter(x) * self.gain

    network, clip = Network(), np.stack([photo(20), photo(20)])
    x = restore(clip, denoiser=network, noise=25.5).x
    assert network.seen == ((2, 3, 20, 20), torch.float64, pytest.approx(clip.max() / 255), 0.1)
    assert np.abs(x - uniform_filter(clip * 1.0, (1, 3, 3, 1), mode="nearest")).max() <= 0.501
    assert np.array_equal(restore(clip, denoiser=box_filter).x, x)


@pytest.mark.parametrize(("border", "model"), [("reflect", "variation"), ("wrap", "patches")])
@pytest.mark.parametrize("kernel", [np.tri(5)[::-1] * np.arange(5), np.ones((2, 6))])
def test_deblurring_follows_scipys_convolution_at_any_border(kernel, border, model):
    y = noisy(convolve(TRUTH, kernel[..., None] / kernel.sum(), mode=border), 0.005)
    assert decibels(restore(y, kernel, model=model).x, TRUTH) > decibels(y, TRUTH) + 4


@pytest.mark.parametrize("model", ["patches", "variation"])
def test_a_number_is_a_gaussian_and_extrapolation_saves_evaluations(model, device):
    y = (255 * noisy(gaussian_filter(TRUTH, (1.5, 1.5, 0)), 0.01)).clip(0, 255).astype(np.uint8)
    fast, plain = (
        restore(torch.tensor(y, device=device), 1.5, model=model, method=m, rtol=3e-3)
        for m in ("auto", "plain")
    )
    assert fast.x.dtype == torch.uint8
    assert decibels(fast.x.cpu().numpy() / 255, TRUTH) > decibels(y / 255, TRUTH) + 2
    assert fast.evals < plain.evals / 2


def test_frames_help_each_other():
    clip = np.stack([TRUTH[:32, :32]] * 6)
    y = noisy(clip, 0.08)
    assert decibels(restore(y).x, clip) > decibels(restore(y, layout="NHWC").x, clip) + 1


@pytest.mark.parametrize("psf", [torch.ones(1, 1), torch.tensor([[0.1, 0.6], [0.3, 0.0]])])
def test_the_map_descends_to_a_stationary_point_of_its_objective(psf):
    y = 3 * torch.randn(3, 2, 7, 9, generator=torch.Generator().manual_seed(0)).double()
    problem = Variation(y, psf.double(), 1.0)
    x = problem.start
    for _ in range(20):
        x, before = problem(x), problem.objective(x)
        assert problem.objective(x) <= before + 1e-9
    x = fixed_point(problem, x, rtol=1e-7, max_evals=5000).x
    assert torch.func.grad(problem.objective)(x).abs().max() < 1e-3


def test_noise_is_measured_despite_a_black_border():
    y = np.pad(noisy(TRUTH, 0.05), ((60, 60), (0, 0), (0, 0)))
    assert noise_level(torch.tensor(y).permute(2, 0, 1)[:, None]) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2, 4), (2, 5, 5, 1)])
def test_tiny_and_constant_pictures(shape):
    assert (restore(np.full(shape, 7), 0.5).x == 7).all()
    y = noisy(np.zeros(shape), 1)
    assert np.ptp(restore(y, noise=1).x) <= np.ptp(y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": TRUTH * np.nan}, "complete"),
        ({"blur": -1}, "blur must be"),
        ({"blur": 1e9}, "wider than the frame"),
        ({"blur": np.ones(3)}, "2-D kernel"),
        ({"blur": np.zeros((3, 3))}, "positive sum"),
        ({"noise": -1}, "noise"),
        ({"strength": 0}, "strength"),
        ({"model": "bm3d"}, "'variation'"),
        ({"model": "patches", "data": TRUTH[:8]}, "16 rows"),
        ({"model": "patches", "denoiser": box_filter}, "only one"),
        ({"denoiser": "drunet"}, "callable"),
        ({"denoiser": lambda x: x[0]}, "keep the shape"),
        ({"denoiser": lambda x: x.numpy()}, "return a tensor"),
        ({"denoiser": lambda x: x / 0}, "NaN or infinity"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(**{"data": TRUTH} | arguments)


@pytest.mark.parametrize("truth", [TRUTH, photo(48), photo(48).astype(np.uint16) * 257])
def test_measures_match_scikit_image(truth):
    x, peak = truth[::-1], 1 if truth is TRUTH else np.iinfo(truth.dtype).max
    assert psnr(x, truth) == pytest.approx(peak_signal_noise_ratio(truth, x, data_range=peak))
    similarity = structural_similarity(truth, x, data_range=peak, channel_axis=-1)
    assert ssim(x, truth) == pytest.approx(similarity)
    assert psnr(truth, truth) == np.inf
