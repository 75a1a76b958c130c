"""From a file's bytes to whole matrices."""

from typing import Any

import numpy as np

from ._contents import Storage
from ._orders import Array

_LINKS_IN_CACHE = 4096


def _cofactor(rows: Array, k: int) -> Array:
    """Of the entry k of the row that is missing."""
    n = rows.shape[-1]
    if n == 3:
        i, j = (k + 1) % 3, (k + 2) % 3
        return rows[:, 0, i] * rows[:, 1, j] - rows[:, 0, j] * rows[:, 1, i]
    minor = np.delete(rows, k, 2)
    return (-1) ** (n - 1 + k) * (minor[:, 0, 0] if n == 2 else np.linalg.det(minor))


def decoded(data: Array, storage: Storage, real: Any) -> Array:
    """A row of numbers for each link. Computed ones have at least the precision `real`."""
    n, numbers = storage.n, data.view(storage.real).astype(storage.real[1:], copy=False)
    if storage.rows < n:
        rows = numbers.view(f"c{2 * numbers.itemsize}").reshape(-1, storage.rows, n)
        full = np.empty((len(rows), n, n), np.promote_types(rows.dtype, real))
        full[:, :-1] = rows
        for first in range(0, len(full), _LINKS_IN_CACHE):
            some = full[first : first + _LINKS_IN_CACHE]
            for k in range(n):
                np.conjugate(_cofactor(some[:, :-1], k), out=some[:, -1, k])  # as det U = 1
        numbers = full.view(full.real.dtype)
    return numbers.reshape(-1, 2 * n * n)
