"""What a field is: its kind, group, layout and split.

A public function makes its fields once, with `Lattice` or `Pair`. Below it, operators take and
return them.
"""

from .arguments import Lattice, fits, require_even_extents
from .boundary import Boundary
from .field import Field, Group, Kind, Layout, plane_count, site_sum, slices, unexpanded
from .halos import NO_HALOS, Halos, Reach
from .operator import FieldOperator, Shape
from .pairs import Pair
from .split import BY_BATCH
