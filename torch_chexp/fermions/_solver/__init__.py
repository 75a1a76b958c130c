"""Solves the Dirac equation.

`operator.py` has its derivatives, and `refinement.py` the loop on the true residual. That calls the
methods of `krylov.py` on the linear systems of `systems.py`, whose vectors are in `vectors.py`.
"""

from .operator import solve
from .preparation import keep_preparations_for
from .refinement import Request
from .systems import FACTOR
