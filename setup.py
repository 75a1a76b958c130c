"""Builds torch_chexp._C, and puts beside it the sources of the GPU's kernels.

The metadata is in pyproject.toml, and the options are in docs/contributing.md.
"""

import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))
from buildtools import native


class NinjaBuild(build_ext):  # type: ignore[misc]
    def build_extension(self, extension: Extension) -> None:
        built = native.build_for_install()
        destination = Path(self.get_ext_fullpath(extension.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        destination.unlink(missing_ok=True)  # a running process may have the old one mapped
        shutil.copy2(built, destination)

    def run(self) -> None:
        super().run()
        # An editable install gets a copy too: the sources must be those that the module was built
        # from, since the two share structs.
        native.copy_gpu_sources(Path(self.get_ext_fullpath("torch_chexp._C")).parent / "_csrc")


setup(ext_modules=[Extension("torch_chexp._C", sources=[])], cmdclass={"build_ext": NinjaBuild})
