"""Hard inputs for the principal logarithm, in double precision."""

import math

import samples
import torch


def rotations(angles, n):
    """By these angles in one plane, and by random ones in the others."""
    R = torch.eye(n, dtype=torch.float64).repeat(len(angles), 1, 1)
    for k in range(0, n - 1, 2):
        turn = angles if k == 0 else 3 * torch.rand_like(angles)
        R[:, k, k] = R[:, k + 1, k + 1] = turn.cos()
        R[:, k + 1, k], R[:, k, k + 1] = turn.sin(), -turn.sin()
    return R


def turned(A):
    V = samples.unitary(len(A), A.shape[-1], A.dtype)
    return V @ A @ V.mH


def family(kind, count, n, dtype):
    def gaussian():
        return samples.gaussian(count, n, n, dtype=dtype)

    def decades(least, most, *shape):
        return 10 ** torch.empty(count, *shape, dtype=torch.float64).uniform_(least, most)

    def general():
        M = gaussian()
        return M if dtype.is_complex else torch.linalg.matrix_exp(M * (2 / math.sqrt(n)))

    def near_half_turn(n):
        return rotations(math.pi - decades(-5, 0), n).to(dtype)

    def rigid_motion():
        A = identity.repeat(count, 1, 1)
        A[:, :-1, :-1] = turned(near_half_turn(n - 1))
        A[:, :-1, -1] = gaussian()[:, 1:, 0] * decades(-3, 6, 1)
        return A

    def triangular():
        return gaussian().triu(1) * decades(-2, 3, 1, 1) + torch.diag_embed(decades(-2, 1, n))

    def shuffled(A):
        P = identity[torch.rand(count, n).argsort()]
        return P @ A @ P.mT

    def markov():
        rates = (
            decades(-3, 0.5, n, n) * (torch.rand(count, n, n) < 0.6 + jordan.real) / math.sqrt(n)
        )
        return torch.linalg.matrix_exp(rates - torch.diag_embed(rates.sum(-1))).to(dtype)

    def covariance():
        M = gaussian() * 0.3 / math.sqrt(n) + identity
        return (M := M * decades(-5, 5, n, 1)) @ M.mH

    identity, scales = torch.eye(n, dtype=dtype), decades(-8, 8, n, 1)
    jordan = torch.diag(identity.new_ones(n - 1), 1)
    return {
        "general": general,
        "any_scale": lambda: general() * decades(-100, 100, 1, 1),
        "near_identity": lambda: identity + gaussian() * decades(-14, -0.5, 1, 1) / n,
        "half_turn": lambda: turned(near_half_turn(n)),
        "half_turn_of_axes": lambda: shuffled(near_half_turn(n)),
        "rigid_motion": rigid_motion,
        "triangular": lambda: shuffled(triangular()),
        "nearly_triangular": lambda: triangular() + gaussian() * decades(-30, -20, 1, 1),
        "defective": lambda: turned(
            (identity + jordan * decades(-2, 0.5, 1, 1)) * decades(-2, 2, 1, 1)
        ),
        "badly_scaled": lambda: general() * scales / scales.mT,
        "ill_conditioned": lambda: turned(torch.diag_embed(decades(-11, 0, n)).to(dtype)),
        "covariance": covariance,
        "markov": markov,
    }[kind]()


KINDS = """general any_scale near_identity half_turn half_turn_of_axes rigid_motion triangular
    nearly_triangular defective badly_scaled ill_conditioned covariance markov""".split()  # noqa: SIM905
