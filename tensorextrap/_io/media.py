"""Pictures, clips, folders of frames and arrays, read by content and written by suffix."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from .arrays import Array
from .atomic import atomic_output, check_output
from .footage import Footage, check_size, stack_frames
from .formats import identify, read_content
from .pictures import read_picture, write_picture
from .results import ARRAY_SUFFIXES, write_result
from .source import Source, note
from .tiff import read_tiff, write_tiff
from .video import read_video, write_video

_READERS = {"a picture": read_picture, "a TIFF picture": read_tiff, "a video": read_video}
# For each suffix: the most bits a channel, and whether it has frames and alpha.
_LIMITED = {
    ".png": (16, True, True),
    ".jpg": (8, False, False),
    ".jpeg": (8, False, False),
    ".bmp": (8, False, False),
    ".webp": (8, True, True),
    ".gif": (8, True, True),
    ".mp4": (16, True, False),
    ".mov": (16, True, False),
    ".mkv": (16, True, True),
}
_VIDEO = (".mp4", ".mov", ".mkv")
_SUFFIXES = (*_LIMITED, ".tif", ".tiff", *ARRAY_SUFFIXES)


def read_any(source: Source) -> Footage | Array | str:
    """A picture or a clip; or else whatever `read_content` finds."""
    path = Path(source.path)
    if path.is_dir():
        return _read_folder(path)
    if path.is_file():
        with path.open("rb") as file:
            if reader := _READERS.get(identify(file.read(1024)) or ""):
                return reader(path)
    return read_content(source)


def as_footage(content: Footage | Array | str, source: Source) -> Footage:
    if isinstance(content, Footage):
        return content
    if isinstance(content, str) or not isinstance(content.values, np.ndarray):
        found = "empty" if content == "" else "text or a sparse matrix"
        raise ValueError(f"{source} is {found}, not a picture, a video or a dense array")
    if content.values.dtype.kind == "c":
        raise ValueError(f"{source} holds complex numbers; expected real ones")
    return Footage(content.values, None)


def read_media(path: Path, key: str | None = None, key_flag: str | None = None) -> Footage:
    source = Source(path, key, key_flag=key_flag)
    return as_footage(read_any(source), source)


def _frame_files(folder: Path) -> list[Path]:
    """In the order of their numbers, so that frame 10 follows frame 9."""

    def order(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    files = (p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    return sorted((p for p in files if p.suffix.lower() in set(_SUFFIXES) - set(_VIDEO)), key=order)


def _read_folder(folder: Path) -> Footage:
    files = _frame_files(folder)
    frames, has_alpha, profile = [], False, None
    for file in files:
        footage = read_media(file)
        layout = footage.layout or {2: "HW", 3: "HWC"}.get(footage.pixels.ndim, "T")
        if "T" in layout:
            raise ValueError(f"{file} is not a single picture, so it cannot be a frame")
        frames.append(replace(footage, layout=layout).frames()[0])
        has_alpha, profile = has_alpha or footage.alpha is not None, footage.profile
        check_size(folder, len(files) * frames[0].nbytes)
    names = tuple(file.stem for file in files)
    return Footage.of(stack_frames(frames, folder), has_alpha, names=names, profile=profile)


def read_mask(path: Path, key: str | None = None) -> Footage:
    """True where an array is not zero, or where a picture is bright or painted over nothing."""
    footage = read_media(path, key, "--mask-key")
    if footage.layout is None:
        if np.isnan(footage.pixels).any():
            raise ValueError(f"the mask {path} holds NaN; expected zero or not zero")
        return Footage(footage.pixels != 0, None)
    frames = footage.frames(with_alpha=False)
    marks = frames > frames.max() / 2
    if footage.alpha is not None and footage.translucent:
        painted = footage.frames()[..., -1:] > footage.alpha.max() / 2
        marks = marks & painted if (marks & painted).any() else painted
    # Marks in one colour mean whole pixels. Only several colours make a mask for each channel.
    marked = marks.any(3)
    if (marks[marked] == marks[marked][:1]).all():
        marks = marked[..., None]
    return Footage.of(marks, has_alpha=False)


def check_writable(path: Path, footage: Footage, inputs: list[Path | None]) -> None:
    """Refuse, before any work is done, an output that is an input or would lose something."""
    frames = [file for p in inputs if p and p.is_dir() for file in _frame_files(p)]
    check_output(path, [*inputs, *frames])
    suffix = path.suffix.lower()
    if not suffix or path.is_dir():
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise ValueError(f"{path} exists and is not an empty folder; choose another output")
    elif suffix not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: use {', '.join(_SUFFIXES)} or a folder name")
    elif lacking := _beyond(suffix, footage):
        raise ValueError(f"a {suffix} file cannot hold {lacking}; write .tif or .npy instead")
    if suffix == ".mkv" and (aspect := footage.tags.get("sample_aspect_ratio", 1)) != 1:
        note(f"{path} will have square pixels; .mp4 and .mov keep their shape of {aspect}")
    if suffix not in ARRAY_SUFFIXES:  # only a trial shows all that an encoder will refuse
        start = Footage.of(footage.frames()[:2], footage.alpha is not None)
        trial = replace(footage, pixels=start.pixels, layout=start.layout, alpha=start.alpha)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
            try:
                write_media(Path(folder, path.name), trial)
            except Exception as error:  # each encoder has errors of its own
                raise ValueError(f"cannot write {path}: {error}") from error


def _beyond(suffix: str, footage: Footage) -> str | None:
    """What `footage` has that the format cannot hold."""
    if suffix not in _LIMITED:
        return None
    bits, has_frames, has_alpha = _LIMITED[suffix]
    dtype = footage.pixels.dtype
    count, _, _, channels = footage.frames(with_alpha=False).shape
    if dtype.kind != "u" or 8 * dtype.itemsize > bits:
        return f"values of type {dtype}"
    if channels not in (1, 3):
        return f"{channels} channels"
    if count > 1 and (not has_frames or (suffix == ".png" and dtype.itemsize > 1)):
        return f"{count} frames of type {dtype}"
    return "transparency" if footage.translucent and not has_alpha else None


def write_media(path: Path, footage: Footage) -> None:
    """Write a file, or a folder of frames if `path` has no suffix."""
    as_folder = not path.suffix or path.is_dir()
    with atomic_output(path.absolute()) as scratch:
        (_write_folder if as_folder else _write_file)(scratch, footage)


def _write_file(path: Path, footage: Footage) -> None:
    suffix = path.suffix.lower()
    if suffix in ARRAY_SUFFIXES:
        pixels = footage.pixels
        if footage.translucent:
            pixels = footage.frames() if "T" in (footage.layout or "") else footage.frames()[0]
        write_result(path, pixels)
    elif suffix in _VIDEO:
        write_video(path, footage)
    else:
        (write_picture if suffix in _LIMITED else write_tiff)(path, footage)


def _write_folder(folder: Path, footage: Footage) -> None:
    folder.mkdir()
    frames = footage.frames()
    names = footage.names
    if len(set(names)) != len(frames):
        names = tuple(f"frame{index:05d}" for index in range(len(frames)))
    for name, pixels in zip(names, frames, strict=True):
        frame = Footage.of(pixels[None], footage.alpha is not None, profile=footage.profile)
        _write_file(folder / (name + (".tif" if _beyond(".png", frame) else ".png")), frame)
