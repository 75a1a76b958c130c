"""Collects the decisions of each kernel, in a module that tools/check_branches.py has built."""

import ctypes
import json
import os
from collections import defaultdict
from pathlib import Path

import numpy as np

MAX_SITES = 1024
FOLDER = os.environ.get("TORCH_CHEXP_TEST_BRANCHES")
_by_kernel = defaultdict(lambda: np.zeros(MAX_SITES, np.uint8))


def install(module):
    noted = (ctypes.c_uint8 * MAX_SITES).in_dll(ctypes.CDLL(module.__file__), "chexp_outcomes")
    outcomes, run = np.ctypeslib.as_array(noted), module.run

    def noting(target, kernel, dtype, *rest):
        outcomes[:] = 0
        run(target, kernel, dtype, *rest)
        _by_kernel[f"{kernel}/{'double' if dtype % 2 else 'single'}"] |= outcomes

    module.run = noting


def write():
    found = {kernel: outcomes.tolist() for kernel, outcomes in _by_kernel.items()}
    Path(FOLDER, f"{os.getpid()}.json").write_text(json.dumps(found))
