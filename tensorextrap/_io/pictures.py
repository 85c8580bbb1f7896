"""PNG, JPEG, GIF and their kin through Pillow; 16-bit colour PNG through imagecodecs."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .footage import USUAL_RATE, Footage, as_rgba, check_size, stack_frames, upright
from .source import Source

ORIENTATION = 274  # a TIFF and EXIF tag

_FORMATS = ("PNG", "JPEG", "GIF", "TIFF", "BMP", "WEBP")


def read_picture(path: Path, pages: Sequence[int] = ()) -> Footage:
    """All the frames of a file, or only these `pages`."""
    pillow = require("PIL.Image", "media")
    with (
        Source(path).parsing("a picture"),
        warnings.catch_warnings(action="ignore"),
        pillow.open(path, formats=_FORMATS) as image,
    ):
        # The further frames of a camera's JPEG are previews or depth maps.
        pages = pages or range(1 if image.format == "MPO" else getattr(image, "n_frames", 1))
        check_size(path, len(pages) * image.width * image.height * 4)
        deep = (
            image.format == "PNG" and image.mode in ("RGB", "RGBA") and path.read_bytes()[24] == 16
        )
        if deep and len(pages) > 1:
            raise ValueError("its frames have 16-bit colour; save them as a folder")
        exif = image.getexif()
        orientation = 1 if image.format == "TIFF" else exif.pop(ORIENTATION, 1)  # Pillow turns TIFF
        details = {
            "loop": image.info.get("loop", None if image.format == "GIF" else 0),
            "profile": None if image.mode == "CMYK" else image.info.get("icc_profile"),
            "exif": exif.tobytes() if exif and image.format != "TIFF" else b"",
        }
        durations, frames = [], []
        for page in pages:
            image.seek(page)
            frames.append(
                require("imagecodecs", "media").png_decode(path.read_bytes())
                if deep
                else _pixels(image)
            )
            durations.append(image.info.get("duration") or float(1000 / USUAL_RATE))
        clip = upright(stack_frames(frames, path), orientation)
    has_alpha = clip.shape[3] in (2, 4)
    if image.format == "GIF" and (clip[..., :3] == clip[..., :1]).all() and clip.shape[3] > 2:
        clip = clip[..., ::3]  # a GIF can be grey only by its palette
    rate = Fraction(1000 * len(clip) / sum(durations)).limit_denominator(1001)
    return Footage.of(clip, has_alpha, rate=rate, durations=tuple(durations), **details)


def _pixels(image: Any) -> np.ndarray:
    """One frame as (H, W, channels): grey or RGB, and then alpha if it has any."""
    if not image.mode.startswith("I"):
        colours = "L" if image.mode in ("1", "L", "LA") else "RGB"
        return np.atleast_3d(image.convert(colours + "A" * image.has_transparency_data))
    pixels = np.atleast_3d(image).astype(np.uint16)
    if "transparency" not in image.info:
        return pixels
    return np.dstack([pixels, (pixels != image.info["transparency"]) * np.uint16(65535)])


def write_picture(path: Path, footage: Footage) -> None:
    """Pillow and libwebp merge equal frames, so each kind of animation takes a way round that."""
    pillow, suffix = require("PIL.Image", "media"), path.suffix.lower()
    frames = footage.frames(with_alpha=suffix == ".png" or footage.translucent)
    if frames.dtype == np.uint16 and frames.shape[3] > 1:
        path.write_bytes(_deep_png(frames[0], footage))
        return
    images = [pillow.fromarray(frame[..., 0] if frame.shape[2] == 1 else frame) for frame in frames]
    # A GIF counts hundredths of a second; rounding the times keeps its length right.
    tick = 10 if suffix == ".gif" else 1
    durations = (
        (np.diff(np.round(1000 * footage.times(len(images)) / tick)) * tick).astype(int).tolist()
    )
    options: dict[str, Any] = {"icc_profile": footage.profile, "exif": footage.exif}
    if suffix == ".gif":
        path.write_bytes(b"".join(_gif(frames, durations, footage.loop)))
    elif len(images) == 1:
        jpeg = {"quality": 95, "subsampling": 0} if suffix in (".jpg", ".jpeg") else {}
        images[0].save(path, lossless=True, exact=True, **jpeg, **options)
    elif suffix == ".webp":
        path.write_bytes(_animated_webp(frames, durations, footage))
    else:  # frames that differ in their disposal stay apart
        options |= {
            "disposal": [0, 2] * len(images),
            "loop": 1 if footage.loop is None else footage.loop,
        }
        images[0].save(path, save_all=True, append_images=images[1:], duration=durations, **options)


def _deep_png(pixels: np.ndarray, footage: Footage) -> bytes:
    data = require("imagecodecs", "media").png_encode(np.ascontiguousarray(pixels))
    profile = footage.profile and b"iCCPprofile\0\0" + zlib.compress(footage.profile)
    exif = footage.exif and b"eXIf" + footage.exif.removeprefix(b"Exif\0\0")
    chunks = (
        struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in (profile, exif) if c
    )
    return b"".join([data[:33], *chunks, data[33:]])  # straight after the header chunk


def _gif(frames: np.ndarray, durations: list[int], loop: int | None) -> Iterator[bytes]:
    """Each frame whole, with a palette of its own whose last entry is transparent if need be."""
    pillow, gif = require("PIL.Image", "media"), require("PIL.GifImagePlugin", "media")
    clear = {"transparency": 255, "disposal": 2} if frames.shape[3] in (2, 4) else {}
    for index, frame in enumerate(map(as_rgba, frames)):
        image = pillow.fromarray(frame[..., :3]).quantize(256 - bool(clear))
        image.putpalette((image.getpalette() + [0] * 768)[:768])
        image.paste(255, mask=pillow.fromarray(frame[..., 3] < 128))
        if index == 0:
            yield from gif.getheader(image.copy(), info={"loop": loop, "duration": 1})[0]
        yield from gif.getdata(image, duration=durations[index], include_color_table=True, **clear)
    yield b";"


def _animated_webp(frames: np.ndarray, durations: list[int], footage: Footage) -> bytes:
    """Lossless stills, put into the chunks of the WebP container one by one."""

    def chunk(name: bytes, content: bytes | None) -> bytes:
        return (
            struct.pack(f"<4sI{len(content) + len(content) % 2}s", name, len(content), content)
            if content
            else b""
        )

    size = b"".join((length - 1).to_bytes(3, "little") for length in frames.shape[2:0:-1])
    flags = 2 + 8 * bool(footage.exif) + 16 * footage.translucent + 32 * bool(footage.profile)
    parts = [
        b"WEBP",
        chunk(b"VP8X", struct.pack("<I", flags) + size),
        chunk(b"ICCP", footage.profile),
    ]
    parts.append(chunk(b"ANIM", struct.pack("<IH", 0, 1 if footage.loop is None else footage.loop)))
    for frame, duration in zip(frames, durations, strict=True):
        require("PIL.Image", "media").fromarray(as_rgba(frame)).save(
            still := io.BytesIO(), "webp", lossless=True, exact=True
        )
        placing = bytes(6) + size + duration.to_bytes(3, "little") + b"\2"  # without blending
        parts.append(chunk(b"ANMF", placing + still.getvalue()[12:]))
    return chunk(
        b"RIFF", b"".join([*parts, chunk(b"EXIF", footage.exif.removeprefix(b"Exif\0\0"))])
    )
