"""Power series, inverse square roots and one-link integrals of 3 x 3 matrices."""

from functools import partial

import harness
import torch
from torch import Tensor
from tqdm import trange

import torch_chexp as ch


def horner(A: Tensor, coefficients: Tensor) -> Tensor:
    total = coefficients[-1] * A
    for r in coefficients[1:-1].flip(0):
        total.diagonal(0, -2, -1).add_(r)
        total = total @ A
    total.diagonal(0, -2, -1).add_(coefficients[0])
    return total


def by_eigh(H: Tensor) -> Tensor:
    values, V = torch.linalg.eigh(H)
    return V * values.rsqrt()[..., None, :] @ V.mH


def equilibrium_sources(extent: int, device: torch.device) -> Tensor:
    """The sources of the links of an SU(3) field at beta = 6."""
    U = ch.expm_su(
        0.4 * ch.su.random_algebra(*[extent] * 4, 4, n=3, dtype=torch.complex128, device=device)
    )
    for _ in trange(30, desc="thermalising", leave=False):
        U = ch.lattice.hmc_step(U, partial(ch.lattice.wilson_action, beta=6.0))[0]
    return ch.lattice.staples(U).mH.reshape(-1, 3, 3).contiguous()


if __name__ == "__main__":
    args = harness.options(__doc__)
    A = harness.algebra(harness.batch_size(3, args), 3, 1, torch.complex128, args.device)
    r, M = torch.randn(8, 21, dtype=A.dtype, device=args.device), torch.randn_like(A)
    H, S = M @ M.mH, equilibrium_sources(4 if args.quick else 8, args.device)
    pairs = {
        "degree 20: torch Horner / power_series": (
            partial(horner, A, r[0]),
            partial(ch.power_series, A, r[0]),
        ),
        "eight functions at once / eight calls": (
            partial(ch.power_series, A, r),
            lambda: [ch.power_series(A, row) for row in r],
        ),
        "eigh route / inv_sqrtm": (partial(by_eigh, H), partial(ch.inv_sqrtm, H)),
        "log_one_link / torch.linalg.matrix_exp": (
            partial(ch.log_one_link, S),
            partial(torch.linalg.matrix_exp, S),
        ),
    }
    harness.report_ratios("series", pairs, args)
