"""Video and its sound, through PyAV."""

import heapq
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._extras import require
from .footage import USUAL_RATE, Footage, check_size, stack_frames, upright
from .source import Source

_PACKED = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
_LOSSLESS = {1: ("gray", "gray16le"), 3: ("bgr0", "gbrp16le"), 4: ("bgra", "gbrap16le")}
_RGB, _BT709, _UNSPECIFIED, _BT601, _BT2020 = 0, 1, 2, 6, 9  # the codes of ITU-T H.273
_LIMITED_RANGE, _FULL_RANGE = 1, 2


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """FFmpeg gets no file name, and opens no playlist, which could name other files."""
    with path.open("rb") as file:
        unnamed = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
        options = {"container_options": {"format_whitelist": "mov,matroska,avi"}}
        with require("av", "media").open(unnamed, metadata_errors="ignore", **options) as container:
            yield container


def read_video(path: Path) -> Footage:
    frames: list[np.ndarray] = []
    times: list[float] = []
    with Source(path).parsing("a video"), _opened(path) as container:
        if not container.streams.video:
            raise ValueError(f"{path} holds no video")
        stream = container.streams.video[0]
        for frame in container.decode(stream):
            if not frames:
                orientation, tags = _orientation(frame), _colour_tags(frame)
            frame.colorspace = tags["colorspace"]
            frames.append(_pixels(frame))
            times.append(frame.time or 0)
            check_size(path, max(len(frames), stream.frames) * frames[0].nbytes)
        clip, rate = (
            stack_frames(frames, path),
            stream.average_rate or stream.guessed_rate or USUAL_RATE,
        )
        if aspect := stream.sample_aspect_ratio:
            tags["sample_aspect_ratio"] = 1 / aspect if orientation > 4 else aspect
    steps = 1000 * np.diff(times, append=times[-1] + float(1 / rate))
    varies = steps.min() > 0 and np.ptp(steps) > 1.5  # Matroska rounds to milliseconds
    timing = {"rate": rate, "start": times[0], "durations": tuple(steps) if varies else ()}
    return Footage.of(
        upright(clip, orientation), clip.shape[3] == 4, video=path, tags=tags, **timing
    )


def _orientation(frame: Any) -> int:
    """The EXIF orientation that turns and mirrors as the frame's display matrix does."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    a, b, _, c, d = (
        np.frombuffer(bytes(matrix), np.int32)[:5].tolist() if matrix else (1, 0, 0, 0, 1)
    )
    return ((5, 6), (8, 7))[b < 0][c < 0] if abs(b) > abs(a) else ((1, 2), (4, 3))[d < 0][a < 0]


def _colour_tags(frame: Any) -> dict[str, Any]:
    """A frame's tags. Where it names no matrix, this is the one that players assume."""
    matrix = frame.colorspace
    if matrix in (_RGB, _UNSPECIFIED):
        matrix = _BT709 if frame.width >= 1280 or frame.height > 576 else _BT601
        matrix = frame.color_primaries if frame.color_primaries in (_BT709, _BT2020) else matrix
    return {
        "colorspace": matrix,
        "color_primaries": frame.color_primaries,
        "color_trc": frame.color_trc,
    }


def _pixels(frame: Any) -> np.ndarray:
    parts = frame.format.components
    grey = len(parts) == 1 and not frame.format.has_palette
    channels = 1 if grey else 4 if any(part.is_alpha for part in parts) else 3
    return np.atleast_3d(
        _convert(frame, _PACKED[channels][parts[0].bits > 8], _FULL_RANGE).to_ndarray()
    )


def _convert(frame: Any, pixel_format: str, color_range: int) -> Any:
    """FFmpeg's quick conversions darken a picture by a level on every round trip."""
    flags = require("av.video.reformatter", "media").Interpolation
    exact = flags.BICUBIC | flags.ACCURATE_RND | flags.FULL_CHR_H_INT | flags.FULL_CHR_H_INP
    return frame.reformat(format=pixel_format, interpolation=exact, dst_color_range=color_range)


def write_video(path: Path, footage: Footage) -> None:
    """Lossless FFV1 in a .mkv file, and otherwise H.264 at a high quality."""
    with ExitStack() as stack:
        output = stack.enter_context(require("av", "media").open(str(path.absolute()), "w"))
        tracks = [_picture_track(output, footage)]
        if footage.video is not None:
            for sound in stack.enter_context(_opened(footage.video)).streams.audio:
                source = stack.enter_context(_opened(footage.video))  # each is read at its own pace
                tracks.append(_sound_track(output, source.streams[sound.index]))
        for packet in heapq.merge(*tracks, key=lambda packet: packet.dts * packet.time_base):
            output.mux(packet)


def _picture_track(output: Any, footage: Footage) -> Iterator[Any]:
    av, frames = require("av", "media"), footage.frames(with_alpha=footage.translucent)
    frames = frames[..., [0, 0, 0, 1]] if frames.shape[3] == 2 else frames
    _, height, width, channels = frames.shape
    deep, tags = (
        frames.dtype == np.uint16,
        _colour_tags(av.VideoFrame(width, height)) | footage.tags,
    )
    if output.format.name == "matroska":
        stream = output.add_stream("ffv1", footage.rate, pix_fmt=_LOSSLESS[channels][deep])
        tags |= {"colorspace": _RGB if channels > 1 else _UNSPECIFIED, "color_range": _FULL_RANGE}
    else:
        stream = output.add_stream("libx264", footage.rate, options={"crf": "12"})
        stream.pix_fmt = ("yuv444p" if height % 2 or width % 2 else "yuv420p") + "10le" * deep
        tags["color_range"] = _LIMITED_RANGE  # FFmpeg's conversion to the full range drifts
    # A tick divides the time of a frame, and is short enough to place the first one exactly.
    tick = Fraction(1, footage.rate.numerator * (10_000 // footage.rate.numerator + 1))
    for name, value in {**tags, "height": height, "width": width, "time_base": tick}.items():
        setattr(stream.codec_context, name, value)
    stamps = (
        (np.round(footage.times(len(frames)) / float(tick)) + round(footage.start / tick))
        .astype(int)
        .tolist()
    )
    lengths = dict(zip(stamps, np.diff(stamps).tolist(), strict=False))

    def packets() -> Iterator[Any]:
        for stamp, pixels in zip(stamps, frames, strict=False):
            pixels = np.ascontiguousarray(pixels[..., 0] if channels == 1 else pixels)
            frame = av.VideoFrame.from_ndarray(pixels, _PACKED[channels][deep])
            frame.colorspace, frame.color_range = tags["colorspace"], _FULL_RANGE
            frame = _convert(frame, stream.pix_fmt, tags["color_range"])
            frame.pts, frame.time_base, frame.duration = stamp, tick, lengths[stamp]
            yield from stream.encode(frame)
        yield from stream.encode(None)

    return packets()


def _sound_track(output: Any, sound: Any) -> Iterator[Any]:
    """The same packets if the output can hold them, which only a trial shows; or else AAC."""
    av = require("av", "media")
    try:
        with av.open(io.BytesIO(), "w", output.format.name) as trial:
            trial.add_stream_from_template(sound)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        rate = sound.rate if sound.rate in av.Codec("aac", "w").audio_rates else 48_000
        stream = output.add_stream(
            "aac", rate, layout=f"{sound.channels}c", bit_rate=128_000 * sound.channels
        )
        frames = chain(sound.container.decode(sound), [None])
        return chain.from_iterable(map(stream.encode, frames))
    twin = output.add_stream_from_template(sound)

    def packets() -> Iterator[Any]:
        for packet in sound.container.demux(sound):
            if packet.dts is not None:
                packet.stream = twin
                yield packet

    return packets()
