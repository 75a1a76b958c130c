"""The private modules that pickles of format version 1 name."""

import sys
from operator import attrgetter
from types import ModuleType

from .._runtime import internals

# Where their members are now, from the package on.
_FORMER = {
    "_cayley_hamilton": "CayleyHamilton",
    "_checks": "DomainError",
    "_convergence": "_functions.convergence.NeedsMoreTerms",
    "_coupling": "lattice.stout_coupling lattice.stout_coupling_inverse",
    "_expm": "expm expm_frechet expm_su",
    "_hmc": "lattice.hmc_step",
    "_logm": "logm_su",
    "_native": "build_info",
    "_one_link": "log_one_link one_link_mean",
    "_roots": "inv_sqrtm sqrtm",
    "_series": "power_series",
}


def register(package_name: str) -> None:
    package = sys.modules[package_name]
    for name, members in _FORMER.items():
        path = f"{package_name}.{name}"
        module = sys.modules[path] = ModuleType(path, "Serves pickles of earlier releases.")
        for member in (attrgetter(x)(package) for x in members.split()):
            setattr(module, member.__name__, member)
            # The restricted torch.load goes by the present names of what the user has allowed.
            internals.renamed_globals[path, member.__name__] = member.__module__, member.__name__
