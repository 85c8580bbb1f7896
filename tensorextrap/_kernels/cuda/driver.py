"""Compiling with NVRTC and launching with the CUDA driver, both through `cuda-bindings`."""

from typing import Any, NamedTuple

import torch

from ..._extras import require
from .launches import KERNELS, Launch
from .sources import cached, sources

driver = require("cuda.bindings.driver", "cuda")
nvrtc = require("cuda.bindings.nvrtc", "cuda")


def _call(function: Any, *arguments: Any) -> Any:
    """Every function of the bindings returns a status, which is zero on success, then results."""
    status, *results = function(*arguments)
    if int(status):
        raise RuntimeError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def _fetch(size_function: Any, function: Any, program: Any) -> bytes:
    buffer = bytearray(_call(size_function, program))
    _call(function, program, buffer)
    return bytes(buffer)


class Compiled(NamedTuple):
    image: bytes
    log: str


def compile_kernels(dtype: torch.dtype, architecture: str, *options: str) -> Compiled:
    """Machine code for an architecture such as "sm_80", or PTX for one such as "compute_80"."""
    headers = sources(dtype)
    main = headers.pop("kernels.cu")
    names, texts = [name.encode() for name in headers], list(headers.values())
    program = _call(nvrtc.nvrtcCreateProgram, main, b"kernels.cu", len(names), texts, names)
    try:
        flags = [f"--gpu-architecture={architecture}", "--std=c++17", *options]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [f.encode() for f in flags])
        log = _fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, program)
        text = log.rstrip(b"\0").decode(errors="replace")
        if int(status):
            raise RuntimeError(f"compiling for {architecture} failed with {status.name}: {text}")
        if architecture.startswith("sm_"):
            return Compiled(_fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, program), text)
        return Compiled(_fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX, program), text)
    finally:
        _call(nvrtc.nvrtcDestroyProgram, program)


def architecture_for(major: int, minor: int) -> str:
    """For a device that NVRTC does not know, the driver translates the PTX of an older one."""
    wanted = 10 * major + minor
    # Before 7.0 the threads of a warp cannot wait for each other in separate groups.
    known = [number for number in _call(nvrtc.nvrtcGetSupportedArchs) if 70 <= number <= wanted]
    if not known:
        raise RuntimeError(f"compute capability {major}.{minor} is too old")
    return f"sm_{wanted}" if wanted in known else f"compute_{max(known)}"


class DeviceModule:
    """The kernels in a device's primary context, which is the one that torch uses."""

    def __init__(self, index: int, dtype: torch.dtype) -> None:
        architecture = architecture_for(*torch.cuda.get_device_capability(index))
        inputs = (sources(dtype), architecture, _call(nvrtc.nvrtcVersion))
        image = cached(inputs, lambda: compile_kernels(dtype, architecture).image)
        _call(driver.cuInit, 0)
        self._index = index
        self._context = _call(driver.cuDevicePrimaryCtxRetain, _call(driver.cuDeviceGet, index))
        module = self._in_context(driver.cuModuleLoadData, image)
        self._functions = {
            name: self._in_context(driver.cuModuleGetFunction, module, name.encode())
            for name in KERNELS
        }

    def _in_context(self, function: Any, *arguments: Any) -> Any:
        """The calling thread may have another device's context, or as in autograd none yet."""
        _call(driver.cuCtxPushCurrent, self._context)
        try:
            return _call(function, *arguments)
        finally:
            _call(driver.cuCtxPopCurrent)

    def _stream(self) -> Any:
        return driver.CUstream(torch.cuda.current_stream(self._index).cuda_stream)

    def launch(self, launch: Launch, parameters: int) -> None:
        shape = (launch.blocks, 1, 1, launch.threads, 1, 1, launch.shared_bytes)
        function = self._functions[launch.kernel]
        self._in_context(driver.cuLaunchKernel, function, *shape, self._stream(), parameters, 0)

    def is_capturing(self) -> bool:
        return torch.cuda.is_current_stream_capturing()
