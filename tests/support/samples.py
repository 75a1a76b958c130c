"""Random matrices, made with plain torch."""

import torch

REAL = [torch.float32, torch.float64]
COMPLEX = [torch.complex64, torch.complex128]


def gaussian(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype)


def traceless_antihermitian(M):
    A = (M - M.mH) / 2
    return A - torch.diag_embed(A.diagonal(0, -2, -1).mean(-1, keepdim=True).expand(A.shape[:-1]))


def algebra(*batch, n):
    return traceless_antihermitian(gaussian(*batch, n, n))


def group(*batch, n):
    """Haar-random SU(n), by QR."""
    Q, R = torch.linalg.qr(gaussian(*batch, n, n))
    Q = Q * R.diagonal(0, -2, -1).sgn()[..., None, :]
    return Q / torch.linalg.det(Q)[..., None, None] ** (1 / n)


def with_spectrum(values):
    V = group(*values.shape[:-1], n=values.shape[-1])
    return V * values[..., None, :] @ V.mH


def of_norm(A, norm):
    return A * (norm / torch.linalg.matrix_norm(A, keepdim=True))


def family(kind, count, n):
    M = gaussian(count, n, n)
    if kind == "clustered":
        centres = gaussian(count, 2)[:, torch.arange(n) % 2]
        return with_spectrum(centres + 1e-7 * gaussian(count, n))
    return {
        "su": traceless_antihermitian(M),
        "complex": M,
        "real": M.real.contiguous(),
        "hermitian": M + M.mH,
        "triangular": M.triu(),
    }[kind]


def in_precision(A, dtype):
    return A.to(dtype.to_complex() if A.is_complex() else dtype.to_real())


def assert_special_unitary(U, units):
    wide, n = U.to(torch.complex128), U.shape[-1]
    assert (wide @ wide.mH - torch.eye(n)).abs().max() < units * torch.finfo(U.dtype).eps
    assert (wide.det() - 1).abs().max() < units * n * torch.finfo(U.dtype).eps


def unitary(count, n, dtype):
    """In double precision, and real for a real `dtype`."""
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return torch.linalg.qr(gaussian(count, n, n, dtype=wide))[0]


def of_condition(conditions, n, dtype):
    """Matrices whose singular values spread evenly in the logarithm, around one."""
    values = conditions.double()[:, None] ** torch.linspace(0.5, -0.5, n).double()
    left, right = (unitary(len(conditions), n, dtype) for _ in range(2))
    return (left * values[:, None] @ right).to(dtype).contiguous()
