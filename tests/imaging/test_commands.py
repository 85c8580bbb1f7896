import re
import sys

import numpy as np
import pytest
import scipy.io
from PIL import Image
from scipy.ndimage import convolve

from tensorextrap._io.media import read_media
from tensorextrap.imaging import complete, psnr
from tests.imaging.scenes import photo, pixels_kept

TRUTH = photo(24)[:20]
KNOWN = pixels_kept((20, 24), 0.5)
DAMAGED = TRUTH * KNOWN[..., None]
USUAL = ("complete", "in.png", "--observed", "observed.png")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, pixels in {
        "truth": TRUTH,
        "in": DAMAGED,
        "observed": KNOWN,
        "missing": ~KNOWN,
    }.items():
        Image.fromarray(pixels).save(f"{name}.png")


@pytest.fixture(scope="module")
def expected():
    return complete(DAMAGED, KNOWN).x


@pytest.mark.parametrize("kind", ["observed", "missing"])
def test_a_mask_of_either_kind(cli, tmp_path, kind, expected):
    mask = (f"--{kind}", f"{kind}.png")
    outcome = cli("complete", "in.png", "-o", "out.png", *mask, "--reference", "truth.png")
    assert outcome.code == 0
    assert np.array_equal(read_media(tmp_path / "out.png").pixels, expected)
    assert f"PSNR {psnr(expected, TRUTH):.2f} dB\nSSIM 0.9" in outcome.out
    assert "100%" in outcome.err


def test_transparent_pixels_are_filled_and_made_opaque(cli, tmp_path, expected):
    Image.fromarray(np.dstack([DAMAGED, KNOWN * np.uint8(255)])).save("holes.png")
    assert cli("complete", "holes.png", "-o", "out.png", "--no-progress").err == ""
    result = read_media(tmp_path / "out.png")
    assert np.array_equal(result.pixels, expected)
    assert not result.translucent


def test_nan_in_an_array_of_another_layout(cli, expected):
    np.save("in.npy", np.where(KNOWN, TRUTH.transpose(2, 0, 1), np.nan))
    assert cli("complete", "in.npy", "-o", "out.npy", "--layout", "CHW").code == 0
    assert np.abs(np.load("out.npy").transpose(1, 2, 0) - expected).mean() < 0.5


def test_a_cube_among_the_variables_of_a_matlab_file(cli, expected):
    scipy.io.savemat("in.mat", {"cube": DAMAGED, "wavelengths": [450, 550, 650]})
    arguments = "complete in.mat --key cube --observed observed.png -o out.mat"
    assert cli(*arguments.split()).code == 0
    np.testing.assert_array_equal(scipy.io.loadmat("out.mat")["x"], expected, strict=True)


def test_one_mask_for_a_folder_of_frames(cli, tmp_path):
    (tmp_path / "clip").mkdir()
    for name in "ab":
        Image.fromarray(DAMAGED).save(f"clip/{name}.png")
    arguments = ("complete", "clip", "--missing", "missing.png", "--model", "smooth", "-o")
    assert cli(*arguments, "done").code == cli(*arguments, "done.mp4", "--fps", 12).code == 0
    assert psnr(read_media(tmp_path / "done" / "b.png").pixels, TRUTH) > psnr(DAMAGED, TRUTH) + 15
    assert read_media(tmp_path / "done.mp4").rate == 12
    assert "would be overwritten" in cli(*arguments, "clip/a.png").err
    assert "not an empty folder" in cli(*arguments, "done").err


@pytest.mark.parametrize("model", ["patches", "variation"])
def test_restore_with_a_kernel(cli, model):
    kernel = np.ones((1, 5)) / 5
    blurred = convolve(TRUTH, kernel[..., None])
    Image.fromarray(blurred).save("blurred.png")
    np.save("k.npy", kernel)
    arguments = "restore blurred.png -o o.png --kernel k.npy --reference truth.png --model"
    outcome = cli(*arguments.split(), model)
    assert f"model {model}" in outcome.out
    assert float(re.findall(r"PSNR (\S+)", outcome.out)[0]) > psnr(blurred, TRUTH) + 4


def test_an_unconverged_result_is_written_and_exits_with_1(cli, tmp_path):
    assert cli(*USUAL, "-o", "out.png", "--max-evals", 2).code == 1
    assert (tmp_path / "out.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*USUAL, "-o", "./in.png"), "would be overwritten"),
        ((*USUAL, "-o", "observed.png"), "would be overwritten"),
        ((*USUAL, "-o", "out.png", "--missing", "missing.png"), "not both"),
        ((*USUAL, "-o", "out.png", "--reference", "missing.png"), "reference"),
        (("complete", "in.png", "-o", "out.png"), "give --missing or --observed"),
        (("complete", "absent.png", "-o", "out.png"), "absent.png"),
        (("restore", "in.png", "-o", "in.png"), "would be overwritten"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, tmp_path, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = cli(*arguments)
    assert outcome.code == 2
    assert message in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    assert 'pip install ".[media]"' in cli(*USUAL, "-o", "out.mp4").err
