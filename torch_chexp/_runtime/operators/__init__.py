"""Makes a torch operator of one declaration; see `Operator`."""

from .autograd import Call, Rules, self_adjoint
from .backends import Launch, Launches, launch, launch_on_cpu
from .declaration import ANY_DTYPE, Kind, like_first
from .operator import OPERATORS, Operator

__all__ = ["ANY_DTYPE", "OPERATORS", "Call", "Kind", "Launch", "Launches", "Operator", "Rules"]
__all__ += ["launch", "launch_on_cpu", "like_first", "self_adjoint"]
