import numpy as np
import pytest
import torch

import tensorextrap as tx
from tensorextrap.imaging import _tiles, complete
from tests.imaging.scenes import biharmonic, decibels, photo, pixels_kept

SMALL = photo(20)
KNOWN = pixels_kept((20, 20), 0.5)


@pytest.fixture(scope="module")
def expected():
    return complete(SMALL.astype(float), KNOWN, model="smooth", strength=0.0).x


def smooth(data, known=KNOWN, *arguments, **options):
    return complete(data, known, *arguments, model="smooth", strength=0.0, **options)


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_numpy_dtypes_are_kept_and_rounded(dtype, expected):
    x = smooth(SMALL.astype(dtype)).x
    assert x.dtype == np.dtype(dtype).newbyteorder("=")
    assert np.array_equal(x[KNOWN], SMALL[KNOWN])
    assert np.abs(x - expected).max() <= 0.501


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float32, torch.float64])
def test_tensors_keep_dtype_and_device(dtype, device, expected):
    data = torch.tensor(SMALL, device=device).to(dtype).requires_grad_(dtype.is_floating_point)
    result = smooth(data)
    assert (result.x.dtype, result.x.device) == (dtype, data.device)
    assert result.converged
    assert np.abs(result.x.double().cpu().numpy() - expected).max() <= 0.501


def test_integers_too_large_for_a_double_come_back_exactly():
    data = np.iinfo(np.int64).max - SMALL.astype(np.int64)
    x = smooth(data).x
    assert np.array_equal(x[KNOWN], data[KNOWN])
    assert x.min() > 2**62


@pytest.mark.parametrize("model", ["auto", "spectral", "tsvd", "tucker", "cp"])
def test_what_is_not_observed_is_never_read(model):
    clean = np.where(KNOWN[..., None], SMALL / 255, 0)
    junk = np.where(KNOWN[..., None], clean, [np.nan, np.inf, -1e300])
    junk.flags.writeable = False
    assert np.array_equal(*(complete(x, KNOWN, model=model).x for x in (clean, junk)))


def test_nan_and_masked_arrays_mark_what_is_missing(expected):
    hidden = np.broadcast_to(~KNOWN[..., None], SMALL.shape)
    assert np.array_equal(smooth(np.where(hidden, np.nan, SMALL), None).x, expected)
    assert np.array_equal(smooth(np.ma.array(SMALL * 1.0, mask=hidden), None).x, expected)


@pytest.mark.parametrize("layout", ["CHW", "WCH", "hwc"])
def test_layouts_agree(layout, expected):
    order = ["HWC".index(axis) for axis in layout.upper()]
    x = smooth(SMALL.transpose(order) * 1.0, KNOWN[..., None].transpose(order), layout).x
    assert np.allclose(x, expected.transpose(order), atol=0.01)


@pytest.mark.parametrize("mask", [KNOWN * 255, KNOWN * 1.0, KNOWN.tolist(), torch.tensor(KNOWN)])
def test_masks_of_any_kind(mask, expected):
    assert np.array_equal(smooth(SMALL * 1.0, mask).x, expected)


def test_samples_are_independent(expected):
    result = smooth(np.stack([SMALL * 1.0, SMALL * 1e9]), KNOWN, "NHWC")
    assert np.array_equal(result.x[0], expected)
    assert result.converged.tolist() == [True, True]


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e36, 0), (-1, 3e4)])
def test_units_do_not_matter(scale, offset):
    usual = complete(SMALL.astype("f4"), KNOWN).x
    x = complete((SMALL * float(scale) + offset).astype("f4"), KNOWN).x
    assert np.abs((x.astype(float) - offset) / scale - usual).mean() < 0.5


@pytest.mark.parametrize("seed", range(24))
def test_any_small_shape_and_mask(seed):
    rng = np.random.default_rng(seed)
    shape = [rng.choice(n) for n in ([1, 1, 2, 5], [1, 2, 7, 13], [1, 3, 9], [1, 2, 3, 4, 11])]
    data = rng.random(shape).cumsum(1)
    known = rng.random([*shape[:3], rng.choice([1, shape[3]])]) < rng.choice([0.05, 0.5, 0.95])
    known.flat[0] = True
    result = complete(data, known)
    assert result.converged
    assert np.isfinite(result.x).all()
    assert np.array_equal(np.where(known, result.x, data), data)


@pytest.mark.parametrize("model", ["auto", "smooth", "spectral"])
@pytest.mark.parametrize("value", [0.0, 0.7])
def test_a_constant_stays_constant(model, value):
    known = pixels_kept((16, 16, 3))
    assert np.allclose(complete(np.full(known.shape, value), known, model=model).x, value)


def test_a_band_that_was_never_seen_lies_between_its_neighbours():
    cube = SMALL[..., :1] * np.arange(1.0, 6)
    assert np.allclose(complete(np.where([0, 1, 1, 0, 0], np.nan, cube)).x, cube)


def test_nothing_missing_gives_a_copy():
    result = complete(SMALL)
    assert np.array_equal(result.x, SMALL)
    assert not np.shares_memory(result.x, SMALL)
    assert result.evals == 0


def test_tiles_leave_no_seams_even_in_a_hole_wider_than_their_margins(monkeypatch):
    rows, columns = np.mgrid[:160, :160] / 160
    truth = 0.5 + 0.4 * np.sin(4 * rows) * np.cos(3 * columns)
    known = pixels_kept(truth.shape, 0.5)
    known[35:125, 35:125] = False
    whole = decibels(smooth(truth, known).x, truth)
    monkeypatch.setattr(_tiles, "_PIXELS", 64 * 64)
    x = smooth(truth, known).x
    assert decibels(x, truth) > whole - 3
    assert np.abs(np.diff(x)).max() < 2 * np.abs(np.diff(truth)).max()


def test_tiles_side_by_side_give_what_they_give_in_turn(monkeypatch):
    rows, columns = np.mgrid[:96, :96] / 96
    truth = torch.tensor(np.sin(7 * rows) * columns)
    known = torch.tensor(np.random.default_rng(0).random((96, 96)) < 0.5)
    monkeypatch.setattr(_tiles, "_PIXELS", 64 * 64)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            with torch.inference_mode():
                results.append(complete(truth * known, known, model="smooth", strength=0.0))
    finally:
        torch.set_num_threads(threads)
    assert results[0].evals == results[1].evals
    torch.testing.assert_close(results[0].x, results[1].x, rtol=0, atol=1e-5)


def test_a_hole_across_a_seam_is_filled_as_without_tiles(monkeypatch):
    truth, known = photo(256)[..., 1] / 255, np.ones((256, 256), bool)
    known[104:156, 104:156] = False
    whole = smooth(truth, known, rtol=1e-6).x
    monkeypatch.setattr(_tiles, "_PIXELS", 128 * 128)
    assert np.abs(smooth(truth, known, rtol=1e-6).x - whole).max() < 2e-3


@pytest.mark.parametrize("shape", [(3, 1, 3000, 4000), (3, 300, 144, 176), (200, 1, 1, 99999)])
def test_tiles_cover_everything_once_and_are_bounded(shape):
    count = np.zeros((1, *shape[1:]), np.uint8)
    for tile in _tiles.cut(shape):
        count[tile.outer][tile.crop] += 1
        assert count[tile.outer].size * shape[0] < 1e7
    assert (count == 1).all()


def test_failure_is_reported():
    with pytest.warns(tx.ConvergenceWarning, match="max_evals") as caught:
        result = complete(SMALL, KNOWN, max_evals=2)
    assert caught[0].filename == __file__
    assert not result.converged
    assert isinstance(result, tx.Outcome)
    assert str(caught[0].message) == result.message
    with pytest.raises(tx.ConvergenceError):
        smooth(SMALL, max_evals=2, on_failure="raise")


def test_a_tighter_tolerance_is_met_and_comes_closer():
    truth = biharmonic(SMALL / 255, KNOWN)
    loose, tight = (smooth(SMALL / 255, rtol=rtol) for rtol in (0.1, 1e-5))
    assert tight.residual <= 1e-5 < loose.residual <= 0.1
    assert np.abs(tight.x - truth).max() < 1e-4 < np.abs(loose.x - truth).max()


def test_global_state_is_neither_used_nor_changed():
    import tensorly

    known = pixels_kept(SMALL.shape, 0.5)
    usual, state = complete(SMALL, known).x, torch.get_rng_state()
    complete(SMALL, known, model="cp", rank=2)
    assert torch.equal(torch.get_rng_state(), state)
    assert tensorly.get_backend() == "numpy"
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            assert np.array_equal(complete(SMALL, known).x, usual)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.zeros((20, 20), bool)}, "no entry is observed"),
        ({"observed": KNOWN[:5]}, r"shape \(5, 20\)"),
        ({"observed": KNOWN[0]}, "does not fit"),
        ({"observed": KNOWN * 0.5}, "boolean"),
        ({"data": SMALL * np.nan}, "NaN or infinite"),
        ({"data": SMALL[:0]}, "empty"),
        ({"data": SMALL[0, 0]}, "2 to 5 axes"),
        ({"data": SMALL * 1j}, "real"),
        ({"data": "photo.png"}, "array of numbers"),
        ({"layout": "HW"}, "names 2 axes"),
        ({"layout": "HWX"}, "N, T, C"),
        ({"model": "magic"}, "'tucker'"),
        ({"method": "magic"}, "anderson"),
        ({"rank": 3}, "rank applies to"),
        ({"model": "cp", "rank": 0}, "at least 1"),
        ({"model": "tucker", "rank": (2, 2)}, "each axis"),
        ({"model": "tsvd", "strength": -1}, "positive"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(**{"data": SMALL, "observed": KNOWN} | arguments)
