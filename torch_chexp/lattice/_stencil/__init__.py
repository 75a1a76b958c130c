"""The one statement of each stencil: a formula, which is a graph.

`formula` declares one, in the terms of expressions.py. A plan (plans.py) is a text that names it
and any derivatives of it (derivatives.py). Its graph also gives the depth of its halos (reach.py),
and the stages between its calls at each site (stages.py). There are four ways to run it:

- One kernel interprets any plan (schedule.py, encoding.py, programmed.py).
- For a GPU, kernels are written for it (gpu/).
- Other operators evaluate it (portable.py).
- A tuned kernel stands in for a named formula (tuned.py).
"""

from .expressions import Expression, Links, at_each_site, deficit, displacement, overlap
from .formula import Formula, formula
from .graph import Numbers, step
from .tuned import Stencil
