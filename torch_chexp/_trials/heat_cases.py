"""The trials of the heat kernel."""

import numpy as np

from .case import Cases, case, like, trial_of
from .samples import Samples


@trial_of("heat_kernel", "heat_kernel_hessian")
def _heat_kernel(s: Samples) -> Cases:
    """Both sums, at the identity, near the centre and apart from both."""
    centre = 2 * np.pi * (np.arange(s.n) > 0)
    angles = np.stack([0 * centre, 0.99 * centre, np.linspace(0, 2, s.n) ** 2] * 3)
    angles -= angles.mean(-1, keepdims=True)
    t = np.repeat([0.05, 3.0, 12.0], 3)
    t[-1] = -1
    results = {"out_slopes": like(angles), "out_rate": like(t)}
    is_first = s.kernel == "heat_kernel"
    results |= {"out_log_density": like(t)} if is_first else {"change": s.real(len(t), s.n + 1)}
    yield case(s, angles=angles, t=t, **results, own_axes=1, condition=1e3)


@trial_of("random_heat_kernel")
def _random_heat_kernel(s: Samples) -> Cases:
    t = np.array([0.01, 0.7, 3.9, 12.0, -1])
    angles, (key, index) = s.real(len(t), s.n), s.keys(2, len(t))
    given = {"like": angles, "t": t, "key": key, "index": index}
    yield case(s, **given, out_angles=like(angles), own_axes=1, condition=16)
