"""What importing the package does."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_import_loads_nothing_heavy():
    result = run(
        "import sys, torch; old = set(sys.modules); import torch_chexp; print(*set(sys.modules) - "
        "old)"
    )
    loaded = result.stdout.split()
    assert "torch_chexp.nn" in loaded
    assert not [
        name for name in loaded if name.startswith(("torch._dynamo", "torch.distributed", "sympy"))
    ]
