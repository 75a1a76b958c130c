"""The objects of the native module, as an install builds them."""

import sys
from pathlib import Path

from . import cuda, native


def plan(nvcc: str | None) -> tuple[native.Build, cuda.Kernels | None]:
    # Not build_ext's own directory, which pip makes anew for each editable install.
    build = native.Build(native.ROOT / "build" / sys.implementation.cache_tag)
    build.add_cpu(native.default_targets())
    architectures = cuda.architectures(nvcc) if nvcc else []
    kernels = cuda.Kernels(build, nvcc, architectures) if nvcc else None
    build.add_bindings(" ".join(architectures))
    return build, kernels


def build(nvcc: str | None) -> Path:
    objects, kernels = plan(nvcc)
    module = objects.link_module(kernels.link_flags() if kernels else [])
    if kernels:
        kernels.verify()
    return module
