"""The check that each GPU kernel must pass before its first result is used.

A trial launches one kernel on hard inputs, and compares each result with that of the CPU's kernel.
The inputs are made with NumPy, which leaves torch's random state and modes out of it.
"""

from .._runtime.gpu import kernels


def _trial(kernel: kernels.LoadedKernel) -> str | None:
    from .comparison import fault_of  # here, since most processes never need it

    return fault_of(kernel)


kernels.TRIALS.append(_trial)
