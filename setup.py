"""Builds the fused CPU kernels. Without a compiler, the package installs and uses portable ones."""

import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("tensorextrap/_kernels")
SOURCES = KERNELS / "c"

# On Linux this binds to the OpenMP runtime that torch has loaded. Elsewhere it could bring in
# a second one, which aborts the process, so the kernels stay serial there.
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []


class BuildKernels(build_ext):
    """Writes `rules.h` first. The package cannot be imported here, as that would need torch."""

    def build_extension(self, extension: Extension) -> None:
        rules, header = (runpy.run_path(str(KERNELS / name)) for name in ("rules.py", "header.py"))
        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "rules.h").write_text(header["c_header"](rules["ENUMS"], rules["RECORDS"]))
        extension.include_dirs.append(str(folder))
        super().build_extension(extension)


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            "tensorextrap._kernels._library",
            sources=[str(SOURCES / "kernels.c")],
            depends=[str(path) for path in [KERNELS / "rules.py", *sorted(SOURCES.glob("*.h"))]],
            extra_compile_args=["-O3", "-fno-math-errno", "-Wno-psabi", *OPENMP],
            extra_link_args=OPENMP,
            libraries=["m"],
            optional=True,
        )
    ],
)
