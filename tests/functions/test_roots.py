import math

import mpmath
import pytest
import samples
import torch
from references import eps, error

import torch_chexp as ch


def exact_power(H, exponent):
    with mpmath.workdps(50):
        values, V = mpmath.eighe(mpmath.matrix(H.tolist()))
        result = V * mpmath.diag([value**exponent for value in values]) * V.H
        return torch.tensor(
            [[complex(z) for z in row] for row in result.tolist()], dtype=torch.complex128
        )


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_against_mpmath(n, dtype, backend):
    double = eps(dtype) < 1e-10
    for condition, size in [(1, 1), (10, 1e30), (1e4, 1e-30), (1e8 if double else 1e5, 1)]:
        V = torch.linalg.qr(torch.randn(n, n, dtype=torch.promote_types(dtype, torch.float64)))[0]
        H = (V * size * torch.logspace(0, math.log10(condition), n).double() @ V.mH).to(dtype)
        H = (H + H.mH) / 2
        assert ch.sqrtm(H).dtype == dtype
        assert error(ch.sqrtm(H), exact_power(H, 0.5)) < (6 + math.sqrt(condition)) * eps(dtype)
        assert error(ch.inv_sqrtm(H), exact_power(H, -0.5)) < (6 + condition) * eps(dtype)


@pytest.mark.parametrize("values", [[1, 1, 1], [2, 2, 5], [1, 1 + 1e-9, 1e3, 1e3]])
def test_derivatives_at_repeated_eigenvalues(values, backend):
    V, roots = samples.group(n=len(values)), torch.tensor(values, dtype=torch.float64).sqrt()
    E = samples.gaussian(*V.shape)
    H, E = V * roots**2 @ V.mH, E + E.mH
    slope = V.mH @ E @ V / (roots[:, None] + roots)
    for function, expected in [
        (ch.sqrtm, slope),
        (ch.inv_sqrtm, -slope / (roots[:, None] * roots)),
    ]:
        assert error(torch.func.jvp(function, (H,), (E,))[1], V @ expected @ V.mH) < 1e-12


@pytest.mark.parametrize("function", [ch.sqrtm, ch.inv_sqrtm])
@pytest.mark.parametrize(
    "bad", [[[1, 2], [2, 1]], [[0, 0], [0, 0]], [[-1, 0], [0, -1]], [[2, 1], [0, 2]]]
)
def test_input_that_is_not_positive_definite(function, bad, backend):
    H = torch.stack([torch.eye(2), torch.tensor(bad)])
    with pytest.raises(
        ValueError, match=rf"^{function.__name__}: .*index \(1,\).*positive definite"
    ):
        function(H)
    assert function(H, check=False).isnan().flatten(1).sum(1).tolist() == [0, 4]
