"""Chooses what to compile for a card. A compute capability is a number here: 8.6 is 86."""

import re

from .errors import UnusableDevice
from .nvrtc import Nvrtc

# The kernels need __grid_constant__, and warps whose threads can take different branches.
OLDEST = 70
# The names that torch takes. Those with a + come first, as the others are part of them.
_NAMES = {
    "Kepler+Tesla": "3.7",
    "Maxwell+Tegra": "5.3",
    "Volta+Tegra": "7.2",
    "Ampere+Tegra": "8.7",
    "Blackwell+Tegra": "11.0",
    "Kepler": "3.5",
    "Maxwell": "5.0 5.2",
    "Pascal": "6.0 6.1",
    "Volta": "7.0",
    "Turing": "7.5",
    "Ampere": "8.0 8.6",
    "Ada": "8.9",
    "Hopper": "9.0",
    "Blackwell": "10.0 10.3 12.0 12.1",
    "Rubin": "10.7",
}


def dotted(capability: int) -> str:
    return f"{capability // 10}.{capability % 10}"


def parse(text: str) -> list[int]:
    """The cards of a list like TORCH_CUDA_ARCH_LIST. +PTX and suffixes make no difference."""
    for name, numbers in _NAMES.items():
        text = text.replace(name, numbers)
    found = []
    for item in re.findall(r"[^;,\s]+", text):
        match = re.fullmatch(r"(?:(\d+)\.|sm_(\d+))(\d)[af]?(\+PTX)*", item)
        if not match:
            raise ValueError(f"'{item}' is no CUDA architecture; write them like '8.0;9.0'")
        found.append(int((match[1] or match[2]) + match[3]))
    return list(dict.fromkeys(found))


def target_for(capability: int, compiler: Nvrtc) -> str:
    """Such as sm_90 for machine code, or compute_90 for PTX that the driver compiles."""
    known, card = compiler.architectures, f"a GPU of compute capability {dotted(capability)}"
    if capability < OLDEST:
        raise UnusableDevice(
            f"the kernels cannot run on {card}. Use one of {dotted(OLDEST)} or later"
        )
    if capability < known[0]:
        raise UnusableDevice(
            f"{compiler} cannot compile for {card}. Install a build of torch for CUDA 12"
        )
    # Machine code runs on the later cards of its major number.
    for number in capability, capability // 10 * 10:
        if number in known:
            return f"sm_{number}"
    return f"compute_{max(number for number in known if number < capability)}"


def targets_of(compiler: Nvrtc) -> list[str]:
    numbers = [number for number in compiler.architectures if number >= OLDEST]
    return [*(f"sm_{number}" for number in numbers), f"compute_{numbers[-1]}"]
