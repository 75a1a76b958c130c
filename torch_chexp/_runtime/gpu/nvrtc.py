"""Finds NVIDIA's run-time compiler, which every CUDA build of torch brings, and calls it."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .errors import UnusableDevice, UnusableKernel
from .libraries import loaded_libraries

_PACKAGES = {"11": "nvidia-cuda-nvrtc-cu11", "12": "nvidia-cuda-nvrtc-cu12"}
_OLDEST = (11, 8)  # the oldest that a build of torch 2.6 brings


class Output(NamedTuple):
    ptx: str
    machine_code: bytes  # empty for a target compute_XX
    log: str


def _strings(items: Iterable[str]) -> Any:
    encoded = [item.encode() for item in items]
    return (c_char_p * len(encoded))(*encoded)


@contextlib.contextmanager
def _keeping_locale() -> Iterator[None]:
    """NVRTC 12.4 leaves its thread in the C locale, where Python would open all files as ASCII."""
    uselocale = ctypes.CDLL(None).uselocale
    uselocale.argtypes, uselocale.restype = [c_void_p], c_void_p
    before = uselocale(None)
    try:
        yield
    finally:
        uselocale(before)


class Nvrtc:
    def __init__(self, location: str) -> None:
        self._library = ctypes.CDLL(location)
        self._library.nvrtcGetErrorString.restype = c_char_p
        major, minor, count = c_int(), c_int(), c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.version = major.value, minor.value
        if self.version < _OLDEST:
            raise OSError(f"{location} is {self}, which is too old")
        self._call("nvrtcGetNumSupportedArchs", byref(count))
        numbers = (c_int * count.value)()
        self._call("nvrtcGetSupportedArchs", numbers)
        self.architectures = sorted(numbers)
        self.path = Path(location)
        # The size tells apart the patch releases, and is the same on every node of a cluster.
        self.identity = f"{self}, {self.path.stat().st_size} bytes"
        # NVRTC opens this by name, which the loader does not find in a Python package by itself.
        for builtins in self.path.parent.glob(f"libnvrtc-builtins.so.{major.value}.{minor.value}"):
            with contextlib.suppress(OSError):
                ctypes.CDLL(str(builtins))

    def __str__(self) -> str:
        return f"NVRTC {self.version[0]}.{self.version[1]}"

    def _call(self, function: str, *arguments: Any) -> None:
        if status := getattr(self._library, function)(*arguments):
            raise UnusableKernel(self._library.nvrtcGetErrorString(status).decode())

    def _read(self, program: c_void_p, what: str) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{what}Size", program, byref(size))
        memory = ctypes.create_string_buffer(size.value)
        if size.value:
            self._call(f"nvrtcGet{what}", program, memory)
        return memory.raw

    def _read_text(self, program: c_void_p, what: str) -> str:
        return self._read(program, what).rstrip(b"\0").decode(errors="replace")

    @_keeping_locale()
    def compile(self, main: str, sources: Mapping[str, str], options: list[str]) -> Output:
        """Compiles `sources[main]`, which may include the others. Several threads may call this."""
        if self.version >= (12, 9):  # whose own cache would start the driver, and drop the log
            options = [*options, "--no-cache"]
        program, headers = c_void_p(), {name: sources[name] for name in sources if name != main}
        texts = sources[main].encode(), main.encode()
        included = len(headers), _strings(headers.values()), _strings(headers)
        self._call("nvrtcCreateProgram", byref(program), *texts, *included)
        try:
            try:
                self._call("nvrtcCompileProgram", program, len(options), _strings(options))
            except UnusableKernel as error:
                raise UnusableKernel(f"{error}\n{self._read_text(program, 'ProgramLog')}") from None
            ptx, log = self._read_text(program, "PTX"), self._read_text(program, "ProgramLog")
            return Output(ptx, self._read(program, "CUBIN"), log)
        finally:
            self._library.nvrtcDestroyProgram(byref(program))


def _major() -> str | None:
    """Of torch's CUDA. The driver may be too old for the output of any later one."""
    return torch.version.cuda.partition(".")[0] if torch.version.cuda else None


def _candidates() -> Iterator[Path]:
    """Torch's own comes first. A CPU build of torch can take any, to fill the cache."""
    major, package = _major(), Path(torch.__file__).parent
    # Some wheels of torch hold a copy with a hash in its name.
    patterns = [f"libnvrtc{infix}.so.{major or '[0-9]'}*" for infix in ("", "-" + "[0-9a-f]" * 8)]
    if major:
        yield from (path for path in loaded_libraries() if any(map(path.match, patterns)))
    folders = [package / "lib"]
    for root in package.parent, *map(Path, filter(None, sys.path)):
        folders += sorted(root.glob("nvidia/cu[0-9]*/lib"), reverse=True)
        folders.append(root / "nvidia" / "cuda_nvrtc" / "lib")
    folders += [Path(sys.prefix, "lib")]  # of conda
    folders += map(Path, filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)))
    homes = os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda"
    folders += [Path(home, name) for home in homes if home for name in ("lib64", "lib")]
    for folder in folders:
        with contextlib.suppress(OSError):
            yield from sorted(
                (path for each in patterns for path in folder.glob(each)), reverse=True
            )
    # Wherever else the system's loader finds it.
    for number in [major] if major else ["13", "12"]:
        with contextlib.suppress(OSError):
            ctypes.CDLL(f"libnvrtc.so.{'11.2' if number == '11' else number}")
            yield from (path for path in loaded_libraries() if any(map(path.match, patterns)))


@functools.cache
def find() -> Nvrtc:
    """Raises UnusableDevice if there is none."""
    chosen, failure = os.environ.get("TORCH_CHEXP_NVRTC"), ""
    for path in [Path(chosen).expanduser().absolute()] if chosen else _candidates():
        try:
            return Nvrtc(str(path))
        except (OSError, AttributeError, UnusableKernel) as error:
            failure = f" ({error})"
    if chosen:
        raise UnusableDevice(
            f"TORCH_CHEXP_NVRTC names no usable NVRTC{failure}. Unset it, or set it to the full "
            "path of libnvrtc.so.12 or libnvrtc.so.13"
        )
    package = _PACKAGES.get(_major() or "", "nvidia-cuda-nvrtc")
    raise UnusableDevice(
        f"NVRTC, which compiles the GPU's kernels, was not found{failure}. Run `pip install "
        f"{package}`, or set TORCH_CHEXP_NVRTC to the library's full path"
    )
