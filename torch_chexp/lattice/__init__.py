"""Gauge fields on a periodic lattice: observables, smearing, flow and Monte Carlo.

A field is U[*batch, x_0, ..., x_{d-1}, mu, N, N] with d = 2, 3 or 4, where direction mu runs along
axis x_mu. If mu stands before the sites instead, `link_dim` says where. Observables return one
value per batch entry.
"""

from .._runtime.publishing import publish
from ._coupling import stout_coupling, stout_coupling_inverse
from ._flow import wilson_flow
from ._heatbath import heatbath
from ._hmc import hmc_step
from ._observables import energy_density, plaquette, staples, topological_charge, wilson_action
from ._smearing import stout_smear

__all__ = [
    "energy_density",
    "heatbath",
    "hmc_step",
    "plaquette",
    "staples",
    "stout_coupling",
    "stout_coupling_inverse",
    "stout_smear",
    "topological_charge",
    "wilson_action",
    "wilson_flow",
]
publish(__name__, __all__)
