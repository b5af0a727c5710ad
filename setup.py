"""Builds the compiled core. Without a compiler the install still succeeds, and NumPy stands in.

RICIAN_OPT_CXXFLAGS adds flags, such as -Werror. With it set, a failed build is an error.
"""

import os
import runpy
import shlex
from pathlib import Path

import pybind11
from pybind11.setup_helpers import ParallelCompile
from setuptools import Extension, setup

FOLDER = Path("rician_opt", "compiled")
# Not -ffast-math: the kernels rely on NaN, infinity and the order of their sums.
FLAGS = "-std=c++17 -O3 -g0 -fvisibility=hidden -fno-math-errno -ffp-contract=fast -Wall -Wextra"

source = runpy.run_path(str(FOLDER / "source.py"))
files = [(FOLDER / path.name).as_posix() for path in source["source_files"]()]
extra = os.environ.get("RICIAN_OPT_CXXFLAGS")
core = Extension(
    "rician_opt.compiled._core",
    sources=[file for file in files if file.endswith(".cpp")],
    depends=files,
    include_dirs=[pybind11.get_include()],
    define_macros=[("SOURCE_DIGEST", f"{source['source_digest']()}ULL")],
    extra_compile_args=shlex.split(f"{FLAGS} {extra or ''}"),
    extra_link_args=shlex.split(extra or ""),
    language="c++",
    optional=extra is None,
)
with ParallelCompile():
    # Forced, since what an earlier build has left in build/ may have had other flags.
    setup(ext_modules=[core], options={"build_ext": {"force": True}})
