"""The private modules that pickles of format version 1 name."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .. import lattice
from .._functions import (
    cayley_hamilton,
    convergence,
    exponential,
    logarithm,
    one_link,
    roots,
    series,
)
from .._runtime import checks, native
from .._runtime import torch_internals as internals


def keep(path: str, *members: Callable[..., Any]) -> None:
    """Lets pickles find `members` in the module `path`, which no longer exists."""
    module = sys.modules[path] = ModuleType(path, "Serves pickles of earlier releases.")
    for member in members:
        setattr(module, member.__name__, member)
        # The restricted torch.load goes by the present names of what the user has allowed.
        internals.renamed_globals[path, member.__name__] = member.__module__, member.__name__


def register() -> None:
    keep("torch_chexp._cayley_hamilton", cayley_hamilton.CayleyHamilton)
    keep("torch_chexp._checks", checks.DomainError)
    keep("torch_chexp._convergence", convergence.NeedsMoreTerms)
    keep("torch_chexp._coupling", lattice.stout_coupling, lattice.stout_coupling_inverse)
    keep("torch_chexp._expm", exponential.expm, exponential.expm_frechet, exponential.expm_su)
    keep("torch_chexp._hmc", lattice.hmc_step)
    keep("torch_chexp._logm", logarithm.logm_su)
    keep("torch_chexp._native", native.build_info)
    keep("torch_chexp._one_link", one_link.log_one_link, one_link.one_link_mean)
    keep("torch_chexp._roots", roots.inv_sqrtm, roots.sqrtm)
    keep("torch_chexp._series", series.power_series)
