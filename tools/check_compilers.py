"""Builds with another compiler, with warnings as errors, and tests the result.

clang:   the whole module, under the Python tests. Needs clang++.
aarch64: tests/native, under qemu. Needs Debian's g++-aarch64-linux-gnu and qemu-user.
"""

import os
import subprocess
import sys

from buildtools import native


def clang() -> int:
    build = native.Build(native.ROOT / "build" / "clang", ["clang++"], ["-Werror"])
    build.add_cpu(native.default_targets())
    build.add_bindings()
    native.copy_gpu_sources(build.directory / "_csrc")
    environment = {**os.environ, "TORCH_CHEXP_TEST_MODULE": str(build.link_module())}
    selection = ["-m", "not slow", "-k", "not portable and not test_transforms and not coupling"]
    command = [sys.executable, "-m", "pytest", "-q", "-n", "2", *selection]
    return subprocess.run(command, env=environment).returncode


def aarch64() -> int:
    flags = ["-Werror", "-Wno-psabi"]
    build = native.Build(native.ROOT / "build" / "aarch64", ["aarch64-linux-gnu-g++"], flags)
    build.add_cpu(["baseline"])
    build.add("core_test", native.ROOT / "tests" / "native" / "core_test.cpp")
    return subprocess.run(["qemu-aarch64", build.link("core_test", ["-static"])]).returncode


if __name__ == "__main__":
    checks = {"clang": clang, "aarch64": aarch64}
    sys.exit(checks[sys.argv[1]]() if sys.argv[1:] and sys.argv[1] in checks else __doc__)
