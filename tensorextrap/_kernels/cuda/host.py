"""The CUDA kernels on the CPU, through the emulation in `src/host.cpp`."""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

import torch

from .launches import KERNELS, Launch
from .sources import cached, sources

_FLAGS = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing", "-fno-exceptions"]


class HostModule:
    """`CXX` names the compiler, and `CXXFLAGS` may add a sanitizer."""

    seed = 0  # of the order in which blocks and threads run; each launch takes the next

    def __init__(self, dtype: torch.dtype) -> None:
        compiler, flags = os.environ.get("CXX") or "g++", os.environ.get("CXXFLAGS", "")
        command, files = [*shlex.split(compiler), *_FLAGS, *shlex.split(flags)], sources(dtype)
        image = cached((files, command, platform.platform()), lambda: _compile(files, command))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernels.so")
            path.write_bytes(image)
            # The emulation has global state, so it must keep the interpreter lock.
            self.library = ctypes.PyDLL(str(path))
        pointer, unsigned = ctypes.c_void_p, ctypes.c_uint
        self.library.tx_launch.argtypes = [pointer, *[unsigned] * 3, pointer, ctypes.c_uint64]
        self.library.tx_launch.restype = ctypes.c_char_p
        self._functions = {name: self.library[name] for name in KERNELS}
        self.bytes_moved = (ctypes.c_int64 * 2).in_dll(self.library, "tx_bytes")  # read, written

    def launch(self, launch: Launch, parameters: int) -> None:
        self.seed += 1
        shape = (launch.blocks, launch.threads, launch.shared_bytes)
        function = self._functions[launch.kernel]
        if fault := self.library.tx_launch(function, *shape, parameters, self.seed):
            raise RuntimeError(f"{launch.kernel} failed: {fault.decode()}")

    def is_capturing(self) -> bool:
        return False


def _compile(files: dict[str, bytes], command: list[str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_bytes(text)
        command = [*command, "host.cpp", "-o", "kernels.so"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if result.returncode:
            raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")
        return Path(folder, "kernels.so").read_bytes()
