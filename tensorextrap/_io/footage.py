"""A picture or a clip in memory, with what a writer needs to keep it as it was."""

from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .source import MAX_BYTES, Source

USUAL_RATE = Fraction(25)


@dataclass(frozen=True)
class Footage:
    pixels: np.ndarray
    """Upright, and without alpha."""
    layout: str | None
    """The axes of `pixels`, if the file says what they are."""
    alpha: np.ndarray | None = None
    """The shape of `pixels`, less C."""
    rate: Fraction = USUAL_RATE
    durations: tuple[float, ...] = ()
    """Milliseconds for each frame, where `rate` is only their average."""
    start: float = 0
    """The time of the first frame in seconds, on the clock that the sound follows."""
    loop: int | None = 0
    profile: bytes | None = None
    """The ICC colour profile."""
    exif: bytes = b""
    names: tuple[str, ...] = ()
    """The stems of the files in a folder of frames."""
    video: Path | None = None
    """The file whose sound a new video takes over."""
    tags: dict[str, Any] = field(default_factory=dict)
    """The colours and the shape of a video's pixels, under FFmpeg's names."""

    @classmethod
    def of(cls, frames: np.ndarray, has_alpha: bool, **details: Any) -> "Footage":
        """From (T, H, W, channels); axes of length 1 are dropped from T and C."""
        alpha = frames[..., -1] if has_alpha else None
        pixels, layout = frames[..., :-1] if has_alpha else frames, "THWC"
        if pixels.shape[-1] == 1:
            pixels, layout = pixels[..., 0], "THW"
        if len(pixels) == 1:
            pixels, layout, alpha = pixels[0], layout[1:], None if alpha is None else alpha[0]
        return cls(pixels, layout, alpha, **details)

    def frames(self, with_alpha: bool = True) -> np.ndarray:
        """As (T, H, W, channels), with alpha last. Samples of a batch count as frames."""
        pixels, layout = self.pixels, self.layout or ""
        for axis in "NTC":
            if axis not in layout:
                pixels, layout = pixels[..., None], layout + axis
        pixels = pixels.transpose([layout.index(axis) for axis in "NTHWC"])
        pixels = pixels.reshape(-1, *pixels.shape[2:])
        if self.alpha is None or not with_alpha:
            return pixels
        return np.concatenate([pixels, self.alpha.reshape(*pixels.shape[:3], 1)], 3)

    def times(self, count: int) -> np.ndarray:
        """In seconds from the start, when each of `count` frames appears and the last one ends."""
        return np.cumsum([0, *(self.durations or [float(1000 / self.rate)] * count)[:count]]) / 1000

    @property
    def opaque(self) -> float:
        """The value of alpha where nothing shows through."""
        return np.iinfo(self.pixels.dtype).max if self.pixels.dtype.kind in "iu" else 1

    @property
    def translucent(self) -> bool:
        return self.alpha is not None and bool((self.alpha < self.opaque).any())


def check_size(path: Path, size: int) -> None:
    Source(f"{path}, once decoded,", limit=MAX_BYTES).check_size(size)


def stack_frames(frames: list[np.ndarray], path: Path) -> np.ndarray:
    """One array from `frames`, which is emptied so that the clip is not in memory twice."""
    if not frames:
        raise ValueError(f"{path} holds no frames")
    if len({frame.shape[2:] for frame in frames} & {(1,), (2,), (3,), (4,)}) > 1:
        has_alpha = any(frame.shape[2] in (2, 4) for frame in frames)
        frames[:] = [as_rgba(frame)[..., : 3 + has_alpha] for frame in frames]
    first = frames[0]
    for index, frame in enumerate(frames):
        if (frame.shape, frame.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"the frames of {path} differ: the first is {first.shape} of {first.dtype}, "
                f"and number {index + 1} is {frame.shape} of {frame.dtype}"
            )
    clip = np.empty((len(frames), *first.shape), first.dtype)
    while frames:
        frame = frames.pop()
        clip[len(frames)] = frame
    return clip


def as_rgba(frame: np.ndarray) -> np.ndarray:
    if frame.shape[2] in (1, 3):
        frame = np.dstack([frame, np.full_like(frame[..., 0], Footage(frame, None).opaque)])
    return frame[..., [0, 0, 0, 1]] if frame.shape[2] == 2 else frame


def upright(frames: np.ndarray, orientation: int) -> np.ndarray:
    """(T, H, W, C) as a viewer shows it, given its EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        frames = frames.swapaxes(1, 2)
    if orientation in (3, 4, 7, 8):
        frames = frames[:, ::-1]
    return frames[:, :, ::-1] if orientation in (2, 3, 6, 7) else frames
