"""Builds torch_chexp._C. The metadata is in pyproject.toml, and the options are in docs/cuda.md."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))
from buildtools import cuda, native


def build_module(nvcc: str | None) -> Path:
    # Not build_ext's own directory, which pip makes anew for each editable install.
    build = native.Build(native.ROOT / "build" / sys.implementation.cache_tag)
    build.add_cpu(native.default_targets())
    architectures = cuda.architectures() if nvcc else []
    flags = cuda.add_cuda(build, nvcc, architectures) if nvcc else []
    build.add_bindings(" ".join(architectures))
    return build.link_module(flags)


def build_with_cuda_if_possible() -> Path:
    wish = os.environ.get("TORCH_CHEXP_CUDA", "")
    if wish not in ("", "0", "1"):
        sys.exit(f"TORCH_CHEXP_CUDA is '{wish}'; set it to 0 or 1, or leave it unset")
    nvcc = None if wish == "0" else cuda.find_nvcc()
    if wish == "1" and not nvcc:
        sys.exit("TORCH_CHEXP_CUDA=1, but nvcc was not found; put it on PATH or set CUDA_HOME")
    try:
        return build_module(nvcc)
    except subprocess.CalledProcessError:
        if wish == "1" or not nvcc:
            raise
    message = (
        f"torch_chexp: the build with {nvcc} failed; falling back to a CPU build, without CUDA"
    )
    print(message, file=sys.stderr, flush=True)
    return build_module(None)


class NinjaBuild(build_ext):  # type: ignore[misc]
    def build_extension(self, extension: Extension) -> None:
        module = build_with_cuda_if_possible()
        destination = Path(self.get_ext_fullpath(extension.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        destination.unlink(missing_ok=True)  # a running process may have the old one mapped
        shutil.copy2(module, destination)


setup(ext_modules=[Extension("torch_chexp._C", sources=[])], cmdclass={"build_ext": NinjaBuild})
