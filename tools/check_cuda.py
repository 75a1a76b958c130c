"""Compiles the GPU's kernels for several generations, and enforces what docs/cuda.md says of their
memory. Architectures given as arguments replace the usual ones. --fewer takes the oldest and the
newest, for which NVRTC has different optimisers, and for the newest fewer sizes."""

import sys

from torch_chexp._runtime.gpu import compiling, nvrtc
from torch_chexp._runtime.gpu.nvrtc import Output
from torch_chexp._runtime.gpu.variants import Variant

from . import gpu_sample

TARGETS = ["sm_75", "sm_80", "sm_90", "sm_120"]
MAX_LOCAL_BYTES = 2048
MAX_SIZE_WITHOUT_SPILLS = 3


def faults_of(variant: Variant, output: Output) -> list[str]:
    """The package itself refuses a kernel that has variables on the stack."""
    _, local_bytes, spilt_bytes = compiling.resources(output.log)
    if local_bytes is None:
        return ["the assembler did not report on it"]
    faults = [line for line in output.log.splitlines() if "warning" in line.lower()]
    if "trap;" in output.ptx:
        faults.append("its `scratch_size` is too small")
    if local_bytes > MAX_LOCAL_BYTES:
        faults.append(f"{local_bytes} bytes of local memory")
    if variant.is_in_registers and variant.n <= MAX_SIZE_WITHOUT_SPILLS and spilt_bytes:
        faults.append(f"spills {spilt_bytes} bytes")
    return faults


def check(wanted: list[Variant], target: str, *, verbose: bool = False) -> bool:
    outputs, faults = gpu_sample.compile_all(wanted, target), []
    for variant, output in outputs.items():
        faults += [f"{target} {variant}: {fault}" for fault in faults_of(variant, output)]
        if verbose:
            print(target, variant.symbol, *compiling.resources(output.log))
    most = max(compiling.resources(output.log).local_bytes or 0 for output in outputs.values())
    summary = f"{len(outputs)} kernels, at most {most} bytes of local memory, {len(faults)} faults"
    print(*faults, f"{nvrtc.find()}, {target}: {summary}", sep="\n", flush=True)
    return not faults


def main(arguments: list[str]) -> bool:
    if arguments == ["--fewer"]:
        oldest = check(gpu_sample.sample(), TARGETS[0])
        return check(gpu_sample.smaller_sample(), TARGETS[-1]) and oldest
    print("target kernel", *compiling.Resources._fields)
    passed = [check(gpu_sample.sample(), target, verbose=True) for target in arguments or TARGETS]
    return all(passed)


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
