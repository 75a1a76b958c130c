"""`torch-chexp` without a command."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_self_check_passes_and_can_fail():
    def run(prelude):
        program = f"import torch_chexp.__main__; {prelude}; exit(torch_chexp.__main__.main())"
        return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert run("pass").returncode == 0
    broken = run("torch_chexp._functions.portable_scaling._MAX_SCALED_NORM = 1e3")
    assert broken.returncode == 1 and "MISMATCH" in broken.stdout
