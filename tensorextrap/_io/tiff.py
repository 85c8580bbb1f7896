"""TIFF, through tifffile and the codecs of imagecodecs."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .footage import Footage, check_size, stack_frames, upright
from .pictures import ORIENTATION, read_picture
from .source import Source, note

_DESCRIPTION, _SOFTWARE, _PROFILE, _INTEROPERABILITY = 270, 305, 34675, 40965
_DIRECTORIES = (34665, 34853)  # EXIF and GPS
_TEXTS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _YCBCR, _JPEG, _ASSOCIATED = 0, 1, 2, 6, 7, 1


def read_tiff(path: Path) -> Footage:
    with Source(path).parsing("TIFF"), require("tifffile", "media").TiffFile(path) as file:
        largest = max(file.series, key=lambda s: s.keyframe.imagewidth).keyframe
        series = [s for s in file.series if not _is_thumbnail(s.keyframe, largest)]
        if len(series) < len(file.series):
            note(f"{path}: a smaller page is left out as a thumbnail")
        check_size(path, sum(part.nbytes for part in series))
        page, exif = series[0].keyframe, _read_exif(path)
        plain = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
        if page.dtype == bool or not (
            plain or (page.photometric, page.compression) == (_YCBCR, _JPEG)
        ):
            pages = [each.index for part in series for each in part]
            return replace(read_picture(path, pages), exif=exif)  # Pillow converts their colours
        pixels, axes = series[0].asarray(), series[0].axes
        if len(series) > 1 and len(page.shape) == pixels.ndim:  # pages written one by one
            pixels, axes = stack_frames([part.asarray() for part in series], path), "T" + axes
        orientation, profile = page.tags.valueof(ORIENTATION, 1), page.tags.valueof(_PROFILE)
    layout = "".join({"Y": "H", "X": "W", "S": "C", "C": "C"}.get(axis, "T") for axis in axes)
    if len(set(layout)) < len(layout) or not pixels.size:
        return Footage(_as_shown(pixels[..., None], page, False)[..., 0], None)
    has_alpha = any(page.extrasamples[-1:]) and page.samplesperpixel in (2, 4)
    frames = _as_shown(upright(Footage(pixels, layout).frames(), orientation), page, has_alpha)
    return Footage.of(frames, has_alpha, profile=profile, exif=exif)


def _is_thumbnail(page: Any, largest: Any) -> bool:
    """Marked as one; or not marked, as many programs write it, but at most half as wide."""
    return page is not largest and (page.is_reduced or 2 * page.imagewidth <= largest.imagewidth)


def _as_shown(frames: np.ndarray, page: Any, has_alpha: bool) -> np.ndarray:
    """With zero for black, the whole range of the type in use, and alpha not multiplied in."""
    white, kind = Footage(frames, None).opaque, frames.dtype.kind
    if kind == "u" and page.bitspersample in range(8 * frames.itemsize):
        frames = np.round(frames * (white / (2**page.bitspersample - 1))).astype(frames.dtype)
    colours, alpha = frames[..., : -1 if has_alpha else None], frames[..., -1:]
    if has_alpha and page.extrasamples[-1] == _ASSOCIATED:
        straight = colours / np.where(alpha > 0, alpha / white, 1)
        colours[:] = straight if kind == "f" else straight.round().clip(max=white)
    if page.photometric == _WHITE_IS_ZERO:
        colours[:] = 1 - colours if kind == "f" else ~colours
    return frames


def _read_exif(path: Path) -> bytes:
    """The tags that describe the photograph, less those that describe how it is stored."""
    stored, exif = (require("PIL.Image", "media").Exif() for _ in range(2))
    with path.open("rb") as file:
        if b"+" in file.read(4):  # BigTIFF
            return b""
        file.seek(0)
        stored.load_from_fp(file)
        exif.update({tag: stored[tag] for tag in _TEXTS if tag in stored} | _directories(stored))
    return exif.tobytes() if exif else b""


def _directories(exif: Any) -> dict[int, dict[int, Any]]:
    found = {tag: exif.get_ifd(tag) for tag in _DIRECTORIES if tag in exif}
    return {
        tag: {k: v for k, v in tags.items() if k != _INTEROPERABILITY}
        for tag, tags in found.items()
    }


def write_tiff(path: Path, footage: Footage) -> None:
    tifffile, exif = require("tifffile", "media"), require("PIL.Image", "media").Exif()
    exif.load(footage.exif)
    directories = _directories(exif)
    texts = {t: v.encode("latin-1", "replace") for t, v in exif.items() if isinstance(v, str)}
    tags: list[Any] = [(tag, "s", 0, texts[tag], True) for tag in _TEXTS if tag in texts]
    # tifffile writes no pointer to a directory, so a tag with the code below keeps its place.
    tags += [(tag - 1, "I", 1, 0, True) for tag in directories]
    frames = footage.frames()
    colours = frames.shape[3] - (footage.alpha is not None)
    extra = frames.shape[3] - (3 if colours == 3 else 1)
    frames = frames[..., 0] if frames.shape[3] == 1 else frames
    tifffile.imwrite(
        path,
        frames[0] if len(frames) == 1 else frames,
        byteorder="<",
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if frames.ndim == 4 else None,
        extrasamples=["unspecified" if footage.alpha is None else "unassalpha"] * extra or None,
        iccprofile=footage.profile,
        compression="zlib",
        description=texts.get(_DESCRIPTION),
        software=texts.get(_SOFTWARE),
        metadata=None if _DESCRIPTION in texts else {},
        extratags=tags,
    )
    for tag, entries in directories.items():
        with tifffile.TiffFile(path) as written:
            place = written.pages[0].tags[tag - 1].offset
        directory = require("PIL.TiffImagePlugin", "media").ImageFileDirectory_v2(group=tag)
        directory.update(entries)
        with path.open("r+b") as file:
            end = file.seek(path.stat().st_size % 2, 2)  # directories start at even offsets
            file.write(directory.tobytes(end))
            file.seek(place)
            file.write(struct.pack("<HHII", tag, tifffile.DATATYPE.LONG, 1, end))
