"""Builds torch_chexp._C. The metadata is in pyproject.toml."""

import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))
from buildtools import native


class NinjaBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        # Not self.build_temp, which pip makes anew for each editable install.
        build = native.Build(native.ROOT / "build" / sys.implementation.cache_tag)
        build.add_cpu(native.default_targets())
        build.add_bindings()
        destination = Path(self.get_ext_fullpath(extension.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(build.link_module(), destination)


setup(ext_modules=[Extension("torch_chexp._C", sources=[])], cmdclass={"build_ext": NinjaBuild})
