"""What stands between a function and torch: checks, operators, kernels and ranks."""

from . import checks, native
from . import torch_internals as internals
from .constants import constant_for, number_for
from .lists import LISTS, from_list, is_number, real_parameter, without_numpy
from .operators import size_checks
from .operators.autograd import Call, Rules, linear_map, self_adjoint
from .operators.backends import Launch, Launches, launch, launch_on_cpu, synchronising
from .operators.declaration import REAL, Kind, like_first
from .operators.operator import Operator
from .operators.out import WithOut
from .operators.tracing import publish, traceable, traceable_method
from .operators.warning import warn, warn_if
from .transfers import beside, to_device
