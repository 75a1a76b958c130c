"""Builds torch_chexp._C. The metadata is in pyproject.toml, and the options are in docs/cuda.md."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))
from buildtools import cuda, module


def build_with_cuda_if_possible() -> Path:
    wish = os.environ.get("TORCH_CHEXP_CUDA", "")
    if wish not in ("", "0", "1"):
        sys.exit(f"TORCH_CHEXP_CUDA is '{wish}'; set it to 0 or 1, or leave it unset")
    nvcc = None if wish == "0" else cuda.find_nvcc()
    if wish == "1" and not nvcc:
        sys.exit("TORCH_CHEXP_CUDA=1, but nvcc was not found; put it on PATH or set CUDA_HOME")
    try:
        return module.build(nvcc)
    except (subprocess.CalledProcessError, cuda.UnsafeCode) as error:
        if wish == "1" or not nvcc:
            raise
        message = f"the build with {nvcc} failed ({error}); falling back to a build without CUDA"
    print(f"torch_chexp: {message}", file=sys.stderr, flush=True)
    return module.build(None)


class NinjaBuild(build_ext):  # type: ignore[misc]
    def build_extension(self, extension: Extension) -> None:
        built = build_with_cuda_if_possible()
        destination = Path(self.get_ext_fullpath(extension.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        destination.unlink(missing_ok=True)  # a running process may have the old one mapped
        shutil.copy2(built, destination)


setup(ext_modules=[Extension("torch_chexp._C", sources=[])], cmdclass={"build_ext": NinjaBuild})
