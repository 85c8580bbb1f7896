"""Pictures and video come out as they went in. The inputs are made by other code than ours."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from tensorextrap._io.footage import Footage
from tensorextrap._io.media import check_writable, read_media, write_media

NOISE = np.random.default_rng(0).integers(0, 2**16, (16, 24, 4))
# The luma weights of red and blue in each matrix.
WEIGHTS = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target):
    footage = read_media(Path(source))
    check_writable(Path(target), footage, [])
    write_media(Path(target), footage)
    return footage


def film(name, planes, stamps=(0, 10, 20), sound=None, sound_start=0, turn=None, **tags):
    """Lossless YUV frames at `stamps` hundredths of a second, and half a second of a tone."""
    with av.open(name, "w") as file:
        video = file.add_stream("libx264", 10, options={"qp": "0"}, pix_fmt="yuv444p")
        video.height, video.width = planes.shape[1:]
        for tag, value in {"time_base": Fraction(1, 100), **tags}.items():
            setattr(video.codec_context, tag, value)
        if turn:
            video.set_display_rotation(*turn)
        audio = file.add_stream(sound, 48000, layout="stereo") if sound else None
        for stamp in stamps:
            frame = av.VideoFrame.from_ndarray(planes.astype("u1", order="C"), "yuv444p")
            frame.pts, frame.time_base, frame.duration = stamp, Fraction(1, 100), 10
            file.mux(video.encode(frame))
        file.mux(video.encode(None))
        if audio:
            wave = np.sin(np.arange(24000, dtype="f4") / 20) * np.full((2, 1), 0.5, "f4")
            tone = av.AudioFrame.from_ndarray(wave, "fltp", "stereo")
            tone.sample_rate, tone.time_base = 48000, Fraction(1, 48000)
            tone.pts = round(sound_start * 48000)
            file.mux([*audio.encode(tone), *audio.encode(None)])


def flat(width=16, height=16):
    return np.broadcast_to(np.array([120, 100, 170])[:, None, None], (3, height, width))


def frames_of(name):
    with av.open(name) as file:
        return list(file.decode(video=0))


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
@pytest.mark.parametrize(
    ("width", "tags", "matrix"),
    [
        (16, {"colorspace": 9, "color_primaries": 9, "color_trc": 18}, 9),
        (16, {"colorspace": 1, "color_primaries": 1, "color_trc": 1, "color_range": 2}, 1),
        (1280, {}, 1),
        (16, {}, 6),
    ],
)
def test_colours_and_their_tags(output, width, tags, matrix):
    film("in.mp4", flat(width), **tags)
    full = tags.get("color_range") == 2
    y, u, v = (120, -28, 42) if full else (104 * 255 / 219, -28 * 255 / 224, 42 * 255 / 224)
    kr, kb = WEIGHTS[matrix]
    red, blue = y + 2 * (1 - kr) * v, y + 2 * (1 - kb) * u
    expected = [red, (y - kr * red - kb * blue) / (1 - kr - kb), blue]
    np.testing.assert_allclose(copy("in.mp4", output).pixels[0, 8, 8], expected, atol=1)
    np.testing.assert_allclose(copy(output, "again.mp4").pixels[0, 8, 8], expected, atol=2)
    for name in (output, "again.mp4"):
        frame = frames_of(name)[0]
        assert frame.colorspace == (0 if name == "out.mkv" else matrix)
        assert frame.color_primaries == tags.get("color_primaries", 2)
        assert frame.color_trc == tags.get("color_trc", 2)


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirrored", [False, True])
def test_display_matrices(degrees, mirrored):
    luma = 16 + NOISE[..., 0] % 220
    film("in.mp4", np.stack([luma, *np.full((2, 16, 24), 128)]), turn=(degrees, mirrored))
    shown = np.rot90((luma - 16) * 255 / 219, degrees // 90)[:, :: -1 if mirrored else 1]
    np.testing.assert_allclose(read_media(Path("in.mp4")).pixels[0, ..., 0], shown, atol=1)


def onset(name):
    """When the tone starts, in seconds after the first frame, and how long it lasts."""
    with av.open(name) as file:
        resample = av.AudioResampler("fltp", "mono").resample
        blocks = [block for frame in file.decode(audio=0) for block in resample(frame)]
    times = [b.time + np.flatnonzero(abs(b.to_ndarray()[0]) > 0.2) / b.rate for b in blocks]
    return np.hstack(times)[0] - frames_of(name)[0].time, np.ptp(np.hstack(times))


@pytest.mark.parametrize("output", ["out.mp4", "out.mov", "out.mkv"])
@pytest.mark.parametrize(
    ("source", "sound", "first_frame", "sound_start"),
    [
        ("in.mp4", "aac", 37, 0),
        ("in.mp4", "aac", 0, 0.25),
        ("in.mkv", "libopus", 37, 0),
        ("in.mkv", "pcm_u8", 0, 0.25),
        ("in.mov", "pcm_s16le", 37, 0),
        ("in.mkv", "flac", 0, 0.25),
    ],
)
def test_any_sound_reaches_any_output_in_step(output, source, sound, first_frame, sound_start):
    film(source, flat(), range(first_frame, first_frame + 30, 10), sound, sound_start)
    assert onset(source) == pytest.approx((sound_start - first_frame / 100, 0.5), abs=0.03)
    copy(source, output)
    assert onset(output) == pytest.approx(onset(source), abs=0.01)
    assert len(frames_of(output)) == 3


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_a_variable_frame_rate(output):
    film("in.mp4", flat(), (0, 10, 50, 55))
    copy("in.mp4", output)
    assert [frame.time for frame in frames_of(output)] == pytest.approx([0, 0.1, 0.5, 0.55])


def test_what_an_encoder_refuses_is_found_before_any_work():
    with pytest.raises(ValueError, match=r"out\.webp"):
        check_writable(Path("out.webp"), Footage(np.zeros((1, 17000), "u1"), "HW"), [])
    assert not list(Path().iterdir())


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_tiff_with_zero_for_white(dtype, compression):
    values = NOISE[..., 0].astype(dtype)
    tifffile.imwrite("in.tif", values, photometric="miniswhite", compression=compression)
    copy("in.tif", "out.png")
    assert np.array_equal(Image.open("out.png"), np.iinfo(dtype).max - values)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
def test_tiff_with_associated_alpha(dtype, white):
    stored = np.array([[[0.2, 0.4, 0, 0.4], [0, 0, 0, 0]]]) * white
    tifffile.imwrite("in.tif", stored.astype(dtype), photometric="rgb", extrasamples=["assocalpha"])
    copy("in.tif", "out.tif")
    expected = np.array([[[0.5, 1, 0, 0.4], [0, 0, 0, 0]]])
    np.testing.assert_allclose(tifffile.imread("out.tif") / white, expected, atol=0.003)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("compression", ["lzw", "zlib"])
def test_tiff_codecs_and_predictors_keep_every_value(dtype, compression):
    values = (NOISE[..., 0] / 7 if "f" in dtype else NOISE[..., 0] * 65537).astype(dtype)
    tifffile.imwrite("in.tif", values, compression=compression, predictor=True)
    copy("in.tif", "out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), values, strict=True)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("marked", [0, 1])
@pytest.mark.parametrize("photometric", ["rgb", "separated"])
def test_a_thumbnail_page_is_left_out(order, marked, photometric):
    picture = NOISE.astype("u1")[..., : 3 if photometric == "rgb" else 4]
    tifffile.imwrite("alone.tif", picture, photometric=photometric)
    with tifffile.TiffWriter("in.tif") as file:
        for page, kind in [(picture, 0), (picture[::4, ::4], marked)][::order]:
            file.write(page, photometric=photometric, subfiletype=kind, metadata=None)
    assert np.array_equal(read_media(Path("in.tif")).pixels, read_media(Path("alone.tif")).pixels)


@pytest.mark.parametrize("names", [["a.tif"], ["a.tif", "b.tif", "c.jpg"], ["a.webp", "b.png"]])
def test_exif_survives(names):
    exif = Image.Exif()
    exif.update(
        {270: "A lake", 271: "Maker", 274: 6, 34665: {33434: 0.008, 34855: 200}, 34853: {1: "N"}}
    )
    Image.fromarray(NOISE[..., :3].astype("u1")).save("in.jpg", exif=exif)
    for source, target in zip(["in.jpg", *names], names, strict=False):
        copy(source, target)
    with Image.open(names[-1]) as image:
        found = image.getexif()
        assert "b.tif" in names or found[270] == "A lake"
        assert (found[271], found.get(274, 1), image.size) == ("Maker", 1, (16, 24))
        assert (found.get_ifd(34665), found.get_ifd(34853)) == (
            {33434: 0.008, 34855: 200},
            {1: "N"},
        )


@pytest.mark.parametrize("name", ["a.png", "a.webp", "a.gif"])
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("order", [(0, 0, 0, 1, 1, 0), (0, 0)])
def test_equal_frames_stay_apart(name, channels, order):
    frames = (NOISE[..., :channels] % 2 * 255).astype("u1")
    frames = np.stack([frames, frames[::-1]])[list(order)]
    durations = (20, 40, 60, 80, 100, 120)[: len(order)]
    write_media(Path(name), Footage.of(frames, channels == 4, durations=durations, loop=3))
    with Image.open(name) as image:
        assert (image.n_frames, image.info["loop"]) == (len(order), 3)
        for frame, pixels, duration in zip(
            ImageSequence.Iterator(image), frames, durations, strict=True
        ):
            shown = np.atleast_3d(frame.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels]))
            seen = pixels[..., -1:] > 0 if channels == 4 else 1
            assert np.array_equal(shown * seen, pixels * seen)
            assert np.array_equal(shown[..., -1], pixels[..., -1])
            assert frame.info["duration"] == duration
