"""The decomposition itself: functions of A as coefficients of I, A, ..., A^(N-1)."""

from typing import Any

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import rules_from
from ._convergence import terms_needed
from ._linear import inverse, times, trace
from ._operators import Operator
from ._polynomial import polynomials
from ._series import Coefficients, as_tensor, result_dtype, with_enough_terms


def _leverrier(A: Tensor) -> Tensor:
    """c_0 .. c_{N-1} of det(x - A)."""
    product, c = A, [-trace(A)]
    for k in range(2, A.shape[-1] + 1):
        product = times(A, product) + A * c[-1][..., None, None]
        c.append(trace(product) / -k)
    return torch.stack(c[::-1], -1)


def _characteristic_polynomial(A: Tensor) -> Tensor:
    _checks.agree("characteristic_polynomial", A)
    if not _native.supports(A):
        return _checks.nan_unless(_checks.finite(A)[..., 0], _leverrier(A))
    c = A.new_empty(A.shape[:-1], dtype=torch.complex128)
    _native.run("characteristic_polynomial", (A.to(c.dtype),), (c,))
    return c.to(A.dtype)


characteristic_polynomial = Operator(
    "characteristic_polynomial(Tensor A) -> Tensor",
    _characteristic_polynomial,
    lambda A: A.new_empty(A.shape[:-1]),
)
characteristic_polynomial.differentiate(rules_from(_leverrier))


def _times_x(h: Tensor, c: Tensor, term: Tensor) -> Tensor:
    """x h + term, modulo the characteristic polynomial."""
    return torch.cat([term, h[..., :-1]], -1) - c * h[..., -1:]


def _composite_reduce(c: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    r = torch.zeros_like(c)
    d = r.unsqueeze(-1) * r.unsqueeze(-2)
    for term in coefficients.unbind(-1)[::-1]:
        d = _times_x(d, c.unsqueeze(-2), r.unsqueeze(-1))
        r = _times_x(r, c, term.unsqueeze(-1))
    return r, d


def _allocate_reduced(c: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    return c.new_empty(c.shape), c.new_empty((*c.shape, c.shape[-1]))


def _reduce(c: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    r, d = _allocate_reduced(c, coefficients)
    _checks.agree("reduce", d, (coefficients, (*c.shape[:-1], coefficients.shape[-1])))
    if _native.supports(c):
        _native.run("reduce", (c, _native.resolved(coefficients)), (r, d), own_axes=1)
        return r, d
    results = _composite_reduce(c, coefficients)
    return r.copy_(results[0]), d.copy_(results[1])


reduce = Operator(
    "reduce(Tensor c, Tensor coefficients) -> (Tensor, Tensor)",
    _reduce,
    _allocate_reduced,
    own_axes=1,
)
reduce.differentiate(rules_from(_composite_reduce))


class CayleyHamilton:
    """Functions of the matrices `A`, as vectors (..., N) in the basis I, A, ..., A^(N-1).

    This is the paper's algebra as it stands. The basis grows ill-conditioned with N and with the
    norm of A, and nothing here guards against that; `power_series` and `expm` do. Everything is
    differentiable.
    """

    def __init__(self, A: Tensor) -> None:
        self._A = _checks.as_complex(_checks.matrices("CayleyHamilton", A))
        _checks.count("CayleyHamilton", "the matrix size", A.shape[-1], least=1)
        self._given = A
        self._c = characteristic_polynomial(self._A)

    @property
    def characteristic_polynomial(self) -> Tensor:
        """c_0, ..., c_N of det(x - A) = sum_i c_i x^i, of shape (..., N + 1), with c_N = 1."""
        return self._result(torch.cat([self._c, torch.ones_like(self._c[..., :1])], -1))

    def reduce(self, coefficients: Coefficients) -> Tensor:
        """The r_i with f(A) = sum_i r_i A^i, of shape (*F, *batch, N); see `power_series`."""
        table = self._table("reduce", coefficients)
        return self._result(self._reduce(table)[0], table)

    def differential(self, coefficients: Coefficients) -> Tensor:
        """The symmetric r_ij with df = sum_ij r_ij A^i dA A^j, of shape (*F, *batch, N, N)."""
        table = self._table("differential", coefficients)
        return self._result(self._reduce(table)[1], table)

    def power(self, n: int) -> Tensor:
        """The coefficients of A^n. For n < 0 a singular matrix raises an error."""
        _checks.count("CayleyHamilton.power", "n", n, least=None)
        c = self._c
        one = torch.ones_like(c[..., :1])
        result = _times_x(torch.zeros_like(c), c, one)
        if n >= 0:
            base = _times_x(result, c, 0 * one)
        else:
            # Zero, unless the check on it raises.
            regular = 0 * inverse(self._A.detach(), True)[..., 0, :1]
            base = torch.cat([c[..., 1:], one], -1) / (regular - c[..., :1])
        for position, bit in enumerate(f"{abs(n):b}"):
            result = self._multiply(result, result) if position else result
            result = self._multiply(result, base) if bit == "1" else result
        return self._result(result)

    def multiply(self, r: Tensor, s: Tensor) -> Tensor:
        """The coefficients of the product of the functions with coefficients `r` and `s`."""
        return self._result(
            self._multiply(self._vector("multiply", r), self._vector("multiply", s)), r, s
        )

    def matrix(self, r: Tensor) -> Tensor:
        """sum_i r_i A^i, of shape (..., N, N)."""
        vector = torch.broadcast_tensors(self._vector("matrix", r), self._c)[0]
        A = self._A.expand(*vector.shape, vector.shape[-1])
        return self._result(polynomials(A, vector.unsqueeze(-2), False).squeeze(-3), r)

    def _result(self, x: Tensor, *inputs: Any) -> Tensor:
        return _checks.narrowed(x, result_dtype(self._given, *inputs))

    def _vector(self, method: str, r: Tensor) -> Tensor:
        r = _checks.as_complex(as_tensor(f"CayleyHamilton.{method}", r, self._A))
        sizes = zip(reversed(r.shape), reversed(self._c.shape))
        if r.shape[-1] != self._c.shape[-1] or any(a != b and a != 1 and b != 1 for a, b in sizes):
            raise _checks.DomainError(
                f"CayleyHamilton.{method}: the coefficients have shape {tuple(r.shape)}; pass "
                f"vectors of length N that broadcast with {tuple(self._c.shape)}, as `reduce` "
                "returns them"
            )
        return r

    def _table(self, method: str, coefficients: Coefficients) -> Tensor:
        function = f"CayleyHamilton.{method}"
        if not callable(coefficients):
            return as_tensor(function, coefficients, self._A)

        def truncate(table: Tensor) -> Tensor:
            A = self._A.detach().to(torch.complex128)
            count = terms_needed(A, table.detach()[None])[0] if A.numel() else 0
            # The coefficients of the higher powers must be right even where those powers are tiny.
            return as_tensor(function, table[..., : count + 2 * A.shape[-1]], self._A)

        return with_enough_terms(function, coefficients, 0, None, truncate)

    def _reduce(self, table: Tensor) -> tuple[Tensor, Tensor]:
        c, functions = self._c, table.shape[:-1]
        table = _checks.as_complex(table).reshape(*functions, *[1] * (c.ndim - 1), table.shape[-1])
        batch = (*functions, *c.shape[:-1])
        return reduce(c.expand(*batch, -1), table.expand(*batch, -1))

    def _multiply(self, r: Tensor, s: Tensor) -> Tensor:
        product = torch.zeros_like(torch.broadcast_tensors(r, s, self._c)[0])
        for factor in r.unbind(-1)[::-1]:
            product = (
                _times_x(product, self._c, torch.zeros_like(product[..., :1]))
                + factor[..., None] * s
            )
        return product
