"""Builds the fused CPU kernels. Without a compiler, the package installs and uses portable ones."""

import os
import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("tensorextrap/_kernels")
SOURCES = KERNELS / "c"

# No OpenMP runtime is linked, since the kernels run on torch's (see c/threads.h).
GNU_FLAGS = ["-O3", "-fno-math-errno", "-fopenmp-simd", "-Wno-psabi"]
MSVC_FLAGS = ["/O2", "/std:c11", "/utf-8"]
# The library uses nothing of Python, so one wheel serves every version.
STABLE_ABI = "CIBUILDWHEEL" in os.environ


class BuildKernels(build_ext):
    """Writes `rules.h` first. The package cannot be imported here, as that would need torch."""

    def build_extension(self, extension: Extension) -> None:
        rules, header = (runpy.run_path(str(KERNELS / name)) for name in ("rules.py", "header.py"))
        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "rules.h").write_text(header["c_header"](rules["ENUMS"], rules["RECORDS"]))
        extension.include_dirs.append(str(folder))
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = MSVC_FLAGS
        else:
            extension.extra_compile_args, extension.libraries = GNU_FLAGS, ["m"]
        super().build_extension(extension)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # ctypes loads the library, so it has no function that initialises a module


setup(
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
    ext_modules=[
        Extension(
            "tensorextrap._kernels._library",
            sources=[str(SOURCES / "kernels.c")],
            depends=[str(path) for path in [KERNELS / "rules.py", *sorted(SOURCES.glob("*.h"))]],
            py_limited_api=STABLE_ABI,
            optional=True,
        )
    ],
)
