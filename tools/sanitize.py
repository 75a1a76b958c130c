"""Runs numerical tests on the widest CPU target, built with AddressSanitizer and UBSan."""

import os
import subprocess
import sys
from pathlib import Path

from buildtools import native
from torch_chexp import build_info

# Instrumented kernels are a hundred times slower, so they get a part of the tests, which reaches
# every kernel.
SELECTION = [
    "test_a_lattice_that_is_cut_into_columns",
    "test_a_shifted_field",
    "test_a_small_field",
    "test_a_weight_for_each_direction",
    "test_batch_sizes_around_tiles_and_blocks",
    "test_components_in_the_basis",
    "test_drift_is_removed",
    "test_each_matrix_stands_alone",
    "test_expm_interface",
    "test_generators_of_a_complex_dtype",
    "test_hard_cases",
    "test_kernels_agree",
    "test_large_nilpotent",
    "test_random_heat_kernel",
    "test_rows_of_a_u1_field",
    "test_unitary_heatbath",
    "(test_layouts and expm_frechet)",
    "test_little_room",
    "test_overlaps_of_all_channels",
    "test_papers_matrices",
    "test_random_paths",
    "test_sizes_around",
    "(test_stencils_with_small_caches and dtype3)",
    "(test_solutions_in_mixed_precision and dtype1)",
    "test_steps_together",
    "test_stored_cases",
    "test_streamed_results",
    "(test_eigh_of_hard and dtype3)",
    "(test_svd_of_hard and dtype3)",
    "test_the_flow_has_a_gradient",
    "test_the_gradient_of_a_singular_det",
    "(test_the_operator_and_its_gradients and dtype0)",
    "test_the_unitary_factor",
    "test_ties_go",
    "test_weighted_staples_and_action",
    "test_zero_is_exact",
]


def build(target: str) -> Path:
    # Flattening whole kernels takes long to compile, and hides the frames from the reports.
    flags = ["-Og", "-g1", "-Dflatten=unused", "-fsanitize=address,undefined"]
    # So do checks that are inlined, and those for what AddressSanitizer reports anyway.
    flags += ["--param=asan-instrumentation-with-call-threshold=0"]
    flags += ["-fno-sanitize=null,object-size,vptr"]
    flags.append("-Wno-error")  # sanitizers cause false warnings; the ordinary build is strict
    module = native.Build(
        native.ROOT / "build" / "address", flags=[*flags, "-fno-sanitize-recover=all"]
    )
    module.add_cpu([target])
    module.add_bindings()
    return module.link_module()


def library(name: str) -> str:
    query = [*native.default_compiler(), f"-print-file-name={name}"]
    return subprocess.check_output(query, text=True).strip()


def main() -> int:
    target = build_info()["cpu_targets"][-1]
    environment = os.environ | {
        # The sanitizer can only intercept exceptions if the C++ library is loaded with it.
        "LD_PRELOAD": f"{library('libasan.so')} {library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=32",
        "OMP_NUM_THREADS": "1",
        "TORCH_CHEXP_TEST_MODULE": str(build(target)),
        "TORCH_CHEXP_TEST_BACKENDS": target,
    }
    # The sanitizer cannot always cope with the address randomisation of recent Linux kernels.
    command = ["setarch", os.uname().machine, "-R", sys.executable, "-m", "pytest"]
    # Python's handler for a segmentation fault would hide the sanitizer's report, or hang in it.
    command += ["-qx", "--capture=sys", "-p", "no:faulthandler"]
    command += ["-m", "not slow", "-k", f"{target} and ({' or '.join(SELECTION)})"]
    return subprocess.run(command, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
