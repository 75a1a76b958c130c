"""Gauge fields on a lattice: paths, observables, smearing, flow, gauge fixing and Monte Carlo.

A field is U[*batch, x_0, ..., x_{d-1}, mu, N, N] with d = 2, 3 or 4, where direction mu runs along
axis x_mu. If mu stands before the sites instead, `link_dim` says where. Observables return one
value per batch entry.
"""

from .._runtime import publish
from ._actions.improved import gauge_action
from ._actions.staples import staples
from ._actions.wilson import plaquette, wilson_action
from ._couplings.stout import stout_coupling, stout_coupling_inverse
from ._gauges.fix import fix_gauge
from ._observables.clover import energy_density, field_strength, topological_charge
from ._observables.loops import polyakov_loop, wilson_loop
from ._paths.products import loop_traces, path_products
from ._paths.transport import bilinear, gauge_transform, transport, transport_vectors
from ._potentials.potential import loop_potential
from ._sampling.heatbath import heatbath
from ._sampling.hmc import hmc_step
from ._smearing.gradient_flow import gradient_flow
from ._smearing.history import flow_history
from ._smearing.hypercubic import hex_smear, nhyp_smear
from ._smearing.scales import flow_scales
from ._smearing.stout import stout_smear
from ._smearing.wilson_flow import wilson_flow

__all__ = [
    "bilinear",
    "energy_density",
    "field_strength",
    "fix_gauge",
    "flow_history",
    "flow_scales",
    "gauge_action",
    "gauge_transform",
    "gradient_flow",
    "heatbath",
    "hex_smear",
    "hmc_step",
    "loop_potential",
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
    "transport_vectors",
    "wilson_action",
    "wilson_flow",
    "wilson_loop",
]
publish(__name__, __all__)
