"""Each printed figure is measured again from the pictures drawn, and must beat a simple peer."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from tensorly.datasets import load_indian_pines

from tests.imaging.scenes import biharmonic, decibels

APPLICATIONS = Path(__file__).parents[2] / "applications"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an application, and gives the decibels that it prints and the pictures that it draws."""

    def run(name, *arguments):
        output, drawn, save = tmp_path / "picture.png", [], Figure.savefig

        def record(figure, path):
            drawn.extend(np.array(image.get_array()) for a in figure.axes for image in a.images)
            save(figure, path, dpi=20)

        monkeypatch.setattr(Figure, "savefig", record)
        monkeypatch.setattr(sys, "argv", [name, "--output", str(output), *arguments])
        runpy.run_path(str(APPLICATIONS / f"{name}.py"), run_name="__main__")
        assert output.read_bytes().startswith(b"\x89PNG")
        return np.array(re.findall(r"(\S+) dB", capsys.readouterr().out), float), drawn

    return run


def portrait(side):
    with Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) as image:
        return np.array(ImageOps.fit(image, (side, side))) / 255


def test_complete_image(run):
    printed, drawn = run("complete_image", "--size", "48")
    truth, before, after = portrait(48), printed[::2], printed[1::2]
    assert [decibels(x, truth) for x in drawn[4:]] == pytest.approx(after, abs=0.15)
    assert (after > before + 3).all()
    for damaged, score in zip(drawn[:3], after, strict=False):
        assert score > decibels(biharmonic(truth, damaged == truth), truth)


def test_restore_image(run):
    printed, drawn = run("restore_image", "--size", "48")
    scores = np.array([decibels(x, portrait(48)) for x in drawn])
    # Pictures are clipped to be drawn, which takes some noise away.
    assert scores == pytest.approx(printed, abs=1)
    damaged, variation, patches = printed.reshape(2, 3).T
    assert (variation > damaged + 4).all()
    assert (patches > variation + 0.5).all()


def test_complete_video(run):
    (printed,), drawn = run("complete_video", "--size", "32", "--frames", "3")
    damaged, completed, truth = np.reshape(drawn, (3, 3, 32, 32, 3)) / 255
    assert not damaged[1].any()
    assert decibels(completed, truth) == pytest.approx(printed, abs=0.06)
    alone = biharmonic(truth[0], damaged[0] == truth[0])
    assert printed > decibels(alone, truth[0]) + 1


def test_complete_cube(run):
    (printed,), (damaged, completed, shown) = run("complete_cube", "--size", "24")
    truth = load_indian_pines().tensor[:24, :24]
    flat = np.broadcast_to(truth.mean((0, 1)), truth.shape)
    assert printed > decibels(flat / truth.max(), truth / truth.max()) + 5
    assert decibels(completed, shown) > decibels(damaged, shown) + 10
