"""Wilson and clover fermions, in four dimensions and in two.

A spinor is psi[*batch, *sites, spin, colour], with d spins, whatever the layout of the links. Its
batch axes broadcast against theirs, so that many sources share one field.
"""

from .._runtime import publish as _publish
from ._clover import clover_term
from ._dirac import SolveInfo, WilsonDirac
from ._gamma import gamma
from ._hopping import hopping
from ._phases import with_phases

__all__ = ["SolveInfo", "WilsonDirac", "clover_term", "gamma", "hopping", "with_phases"]
_publish(__name__, __all__)
