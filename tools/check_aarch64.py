"""Cross-compiles tests/native for aarch64, and runs it under qemu.

Needs Debian's g++-aarch64-linux-gnu and qemu-user.
"""

import subprocess
import sys

from buildtools import native

if __name__ == "__main__":
    build = native.Build(native.ROOT / "build" / "aarch64", ["aarch64-linux-gnu-g++"], ["-Wno-psabi"])
    build.add_cpu(["baseline"])
    build.add("core_test", native.ROOT / "tests" / "native" / "core_test.cpp")
    sys.exit(subprocess.run(["qemu-aarch64", build.link("core_test", ["-static"])]).returncode)
