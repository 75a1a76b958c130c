"""Gauge fields on a periodic lattice: paths, observables, smearing, flow and Monte Carlo.

A field is U[*batch, x_0, ..., x_{d-1}, mu, N, N] with d = 2, 3 or 4, where direction mu runs along
axis x_mu. If mu stands before the sites instead, `link_dim` says where. Observables return one
value per batch entry.
"""

from .._runtime.publishing import publish
from ._adaptive_flow import gradient_flow
from ._coupling import stout_coupling, stout_coupling_inverse
from ._flow import wilson_flow
from ._heatbath import heatbath
from ._hmc import hmc_step
from ._hypercubic import hex_smear, nhyp_smear
from ._loops import field_strength, loop_traces, path_products, polyakov_loop, wilson_loop
from ._observables import (
    energy_density,
    gauge_action,
    plaquette,
    staples,
    topological_charge,
    wilson_action,
)
from ._smearing import stout_smear
from ._transport import bilinear, gauge_transform, transport

__all__ = [
    "bilinear",
    "energy_density",
    "field_strength",
    "gauge_action",
    "gauge_transform",
    "gradient_flow",
    "heatbath",
    "hex_smear",
    "hmc_step",
    "loop_traces",
    "nhyp_smear",
    "path_products",
    "plaquette",
    "polyakov_loop",
    "staples",
    "stout_coupling",
    "stout_coupling_inverse",
    "stout_smear",
    "topological_charge",
    "transport",
    "wilson_action",
    "wilson_flow",
    "wilson_loop",
]
publish(__name__, __all__)
