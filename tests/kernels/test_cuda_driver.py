"""The real NVRTC and the real bindings, with a stand-in for the driver's library.

Compiling is slow and the stand-in cannot be unloaded, so only `.ci/cuda` runs these.
"""

import ctypes
import os
import re
import subprocess
from types import SimpleNamespace

import pytest
import torch

from benchmarks.launches import ARCHITECTURES, resources
from tensorextrap._kernels.cuda import compare_with_portable
from tensorextrap._kernels.cuda.launches import KERNELS, Call, Launch
from tensorextrap._kernels.cuda.modules import load
from tensorextrap._kernels.header import structure

if not os.environ.get("TENSOREXTRAP_TEST_NVRTC"):
    pytest.skip("set TENSOREXTRAP_TEST_NVRTC=1 to compile for CUDA", allow_module_level=True)

from tensorextrap._kernels.cuda import driver

CPU = torch.device("cpu")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_every_target_compiles_and_the_passes_do_not_spill(dtype, architecture):
    kernels = resources(dtype, architecture)
    print(dtype, architecture, "(registers, stack bytes, spilled bytes):", kernels)
    assert set(kernels) == set(KERNELS)
    for name, (_, _, spills) in kernels.items():
        assert spills <= (64 if name == "tx_step" else 0)  # it holds all three parts at once


def test_the_code_has_no_atomics_and_moves_single_precision_in_single_precision():
    ptx, log = driver.compile_kernels(torch.float32, "compute_75")
    kernels = {text.split("(")[0]: text for text in ptx.decode().split(".entry ")}
    assert log == ""
    assert not re.search(rb"\b(atom|red)\.", ptx)
    assert ".f64" in kernels["tx_plan"]
    assert ".f64" not in kernels["tx_move"]
    for name in KERNELS:
        assert f"{name}_param_0[{ctypes.sizeof(structure(Call))}]" in kernels[name]


def test_an_unknown_device_gets_ptx_and_an_old_one_a_reason():
    assert driver.architecture_for(8, 6) == "sm_86"
    assert driver.architecture_for(99, 0).startswith("compute_")
    with pytest.raises(RuntimeError, match=r"6\.1 is too old"):
        driver.architecture_for(6, 1)


def test_a_compiler_error_is_passed_on():
    with pytest.raises(RuntimeError, match="no-such-option"):
        driver.compile_kernels(torch.float32, "sm_80", "--no-such-option")


_LIBRARY = """
void *(*look_up)(const char *name);
int cuGetProcAddress_v2(const char *name, void **function) { *function = look_up(name); return 0; }
"""
_CONTEXT, _MODULE, _STREAM = 0x1000, 0x2000, 0x3000
_INVALID_VALUE, _INVALID_CONTEXT = 1, 201
_POINTER, _INTO, _UNSIGNED = ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p), ctypes.c_uint


class StandIn:
    """The functions of cuda.h that are used, with its signatures. Launches go to the emulation."""

    def __init__(self, folder):
        path = folder / "libcuda.so.1"
        command = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{path.name}", "-o", path, "-xc", "-"]
        subprocess.run(command, input=_LIBRARY, text=True, check=True)
        self.contexts, self.launches, self.image = [], 0, b""
        functions = {
            b"cuInit": (lambda flags: flags, _UNSIGNED),
            b"cuDeviceGet": (self.give, ctypes.POINTER(ctypes.c_int), ctypes.c_int),
            b"cuDevicePrimaryCtxRetain": (self.retain, _INTO, ctypes.c_int),
            b"cuCtxPushCurrent": (lambda context: self.contexts.append(context) or 0, _POINTER),
            b"cuCtxPopCurrent": (lambda into: self.give(into, self.contexts.pop()), _INTO),
            b"cuModuleLoadData": (self.load, _INTO, _POINTER),
            b"cuModuleGetFunction": (self.find, _INTO, _POINTER, ctypes.c_char_p),
            b"cuLaunchKernel": (self.launch, _POINTER, *[_UNSIGNED] * 7, *[_POINTER] * 3),
        }
        self.functions = {
            name: ctypes.CFUNCTYPE(ctypes.c_int, *types)(function)
            for name, (function, *types) in functions.items()
        }
        self.look_up = ctypes.CFUNCTYPE(_POINTER, ctypes.c_char_p)(
            lambda name: ctypes.cast(self.functions.get(name), _POINTER).value
        )
        hook = _POINTER.in_dll(ctypes.CDLL(str(path)), "look_up")
        hook.value = ctypes.cast(self.look_up, _POINTER).value

    def give(self, into, value):
        into[0] = value
        return 0

    def retain(self, into, device):
        return self.give(into, _CONTEXT + device)

    def load(self, into, image):
        self.image = ctypes.string_at(image, 4)
        return self.give(into, _MODULE) if self.contexts == [_CONTEXT + 1] else _INVALID_CONTEXT

    def find(self, into, module, name):
        known = module == _MODULE and name.decode() in KERNELS
        return self.give(into, 1 + KERNELS.index(name.decode())) if known else _INVALID_VALUE

    def launch(self, function, *arguments):
        blocks, *grid, threads, rows, layers, shared_bytes, stream, parameters, extra = arguments
        if self.contexts != [_CONTEXT + 1]:
            return _INVALID_CONTEXT
        if not blocks or [*grid, rows, layers] != [1] * 4 or stream != _STREAM or extra:
            return _INVALID_VALUE
        launch = Launch(KERNELS[function - 1], 0, blocks, threads, shared_bytes)
        load(CPU, torch.float32).launch(launch, parameters)
        self.launches += 1
        return 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is in use")
def test_the_launch_code_passes_the_check_through_the_bindings(tmp_path, monkeypatch):
    stand_in, stream = StandIn(tmp_path), SimpleNamespace(cuda_stream=_STREAM)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", {1: stream}.get)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    module = driver.DeviceModule(1, torch.float32)
    monkeypatch.setattr("tensorextrap._kernels.cuda.window.load", lambda device, dtype: module)
    assert compare_with_portable(CPU, torch.float32) < 1e-4
    assert stand_in.image == b"\x7fELF"
    assert stand_in.launches > 0
    with pytest.raises(RuntimeError, match="cuLaunchKernel failed with CUDA_ERROR_INVALID_VALUE"):
        module.launch(Launch("tx_step", 1, 0, 64, 0), 0)
    assert stand_in.contexts == []
