"""Builds tools/executor as the CUDA driver's library."""

import platform
import sysconfig
from pathlib import Path

from buildtools import native

# Where the packages in requirements-dev.txt put NVIDIA's headers and NVRTC.
NVIDIA = Path(sysconfig.get_path("platlib"), "nvidia")


def build() -> Path:
    flags = ["-std=c++20", "-isystem", str(NVIDIA / "cu13" / "include")]
    if platform.machine() == "x86_64" and "fma" in Path("/proc/cpuinfo").read_text().split():
        flags.append("-mfma")
    library = native.Build(native.ROOT / "build" / "executor")
    for source in sorted((native.ROOT / "tools" / "executor").glob("*.cpp")):
        library.add(source.stem, source, flags)
    return library.link("libcuda.so.1", ["-shared", "-Wl,-soname,libcuda.so.1"])
