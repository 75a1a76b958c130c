"""The decomposition itself: functions of A as coefficients of I, A, ..., A^(N-1)."""

from typing import Any

import torch
from torch import Tensor

from .._runtime import Kind, Launch, Launches, Operator, Rules, checks, constant_for, launch
from .._runtime.distributed.indices import locate
from ..linalg._inverse import inverse
from ..linalg._products import times, trace
from .polynomial import polynomials
from .series import Coefficients, as_tensor, result_dtype
from .tabulation import tabulate


def _leverrier(A: Tensor) -> Tensor:
    """c_0 .. c_{N-1} of det(x - A)."""
    product, c = A, [-trace(A)[..., None]]
    for k in range(2, A.shape[-1] + 1):
        product = times(A, product) + A * c[-1][..., None]
        c.append(trace(product)[..., None] / -k)
    return torch.cat(c[::-1], -1)


def _fill_in_double(A: Tensor, result: Tensor) -> None:
    c = result.to(torch.complex128)
    launch("characteristic_polynomial", a=A.to(c.dtype), out_polynomial=c)
    result.copy_(c)


characteristic_polynomial = Operator(
    "characteristic_polynomial(Matrix A) -> Vector polynomial",
    Launches(_fill_in_double, "characteristic_polynomial"),
    portable=lambda A: checks.nan_unless(checks.finite(A)[..., 0], _leverrier(A)),
    derivative=Rules(composite=_leverrier),
)


def _times_x(h: Tensor, c: Tensor, term: Tensor, dim: int = -1) -> Tensor:
    """x h + term, modulo the characteristic polynomial, for coefficients along `dim`."""
    top = h.shape[dim] - 1
    return torch.cat([term, h.narrow(dim, 0, top)], dim) - c * h.narrow(dim, top, 1)


def _composite_reduce(c: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    r = torch.zeros_like(c)
    d = r.unsqueeze(-1) * r.unsqueeze(-2)
    for k in reversed(range(coefficients.shape[-1])):
        # d is symmetric. As a row, r gets a dense gradient, which an older Inductor needs to add.
        d = _times_x(d, c.unsqueeze(-1), r.unsqueeze(-2), dim=-2)
        r = _times_x(r, c, coefficients[..., k : k + 1])
    return r, d


reduce = Operator(
    "reduce(Tensor c, Row coefficients) -> (Tensor remainder, Square differential)",
    Launch("reduce", polynomial="c"),
    portable=_composite_reduce,
    derivative=Rules(),
    kinds={
        "Row": Kind(lambda c, r: (*c.shape[:-1], r.shape[-1])),
        "Square": Kind(lambda c, _: (*c.shape, c.shape[-1])),
    },
    own_axes=1,
)


class CayleyHamilton:
    """Functions of the matrices `A`, as vectors (..., N) in the basis I, A, ..., A^(N-1).

    This is the paper's algebra as it stands. The basis grows ill-conditioned with N and with the
    norm of A, and nothing here guards against that; `power_series` and `expm` do. Everything is
    differentiable.

    Args:
        A: Real or complex matrices, of shape (*batch, N, N).
    """

    def __init__(self, A: Tensor) -> None:
        self._A = checks.as_complex(checks.matrices("CayleyHamilton", A))
        checks.count("CayleyHamilton", "the matrix size", A.shape[-1], least=1)
        self._given = A
        self._c = characteristic_polynomial(self._A)

    @property
    def characteristic_polynomial(self) -> Tensor:
        """c_0, ..., c_N of det(x - A) = sum_i c_i x^i, of shape (..., N + 1), with c_N = 1."""
        return self._result(torch.cat([self._c, torch.ones_like(self._c[..., :1])], -1))

    def reduce(self, coefficients: Coefficients) -> Tensor:
        """The vector of a function f.

        Args:
            coefficients: The power series of f: a tensor (*F, K) or a callable, as in
                `power_series`.

        Returns:
            The r_i with f(A) = sum_i r_i A^i, of shape (*F, *batch, N).
        """
        table = self._table("reduce", coefficients)
        r, _ = self._reduce(table)
        return self._result(r, table)

    def differential(self, coefficients: Coefficients) -> Tensor:
        """The coefficients of the derivative of a function f.

        Args:
            coefficients: The power series of f: a tensor (*F, K) or a callable, as in
                `power_series`.

        Returns:
            The symmetric r_ij with df = sum_ij r_ij A^i dA A^j, of shape (*F, *batch, N, N).
        """
        table = self._table("differential", coefficients)
        _, differential = self._reduce(table)
        return self._result(differential, table)

    def power(self, n: int) -> Tensor:
        """The vector of a power of A.

        Args:
            n: Any integer. For a negative one, a singular matrix raises `DomainError`.

        Returns:
            The coefficients of A^n, of shape (*batch, N).
        """
        checks.count("CayleyHamilton.power", "n", n, least=None)
        c = self._c
        one = torch.ones_like(c[..., :1])
        result = _times_x(torch.zeros_like(c), c, one)
        if n >= 0:
            base = _times_x(result, c, 0 * one)
        else:
            try:
                # Zero, unless the check on it raises.
                regular = 0 * inverse(self._A.detach(), check=True)[..., 0, :1]
            except checks.DomainError as error:
                locate(error, [self._A])
                raise
            base = torch.cat([c[..., 1:], one], -1) / (regular - c[..., :1])
        for position, bit in enumerate(f"{abs(n):b}"):
            result = self._multiply(result, result) if position else result
            result = self._multiply(result, base) if bit == "1" else result
        return self._result(result)

    def multiply(self, r: Tensor, s: Tensor) -> Tensor:
        """The vector of a product of two functions.

        Args:
            r: The vector of one, of shape (..., N). Leading axes broadcast with the batch.
            s: The vector of the other, likewise.

        Returns:
            The coefficients of the product, of the broadcast shape (..., N).
        """
        left, right = (as_tensor("CayleyHamilton.multiply", x, self._A) for x in (r, s))
        product = self._multiply(self._vector("multiply", left), self._vector("multiply", right))
        return self._result(product, left, right)

    def matrix(self, r: Tensor) -> Tensor:
        """The matrix that a vector stands for.

        Args:
            r: Coefficients, of shape (..., N). Leading axes broadcast with the batch.

        Returns:
            sum_i r_i A^i, of shape (..., N, N).
        """
        r = as_tensor("CayleyHamilton.matrix", r, self._A)
        vector = torch.broadcast_tensors(self._vector("matrix", r), self._c)[0]
        A = self._A.expand(*vector.shape, vector.shape[-1])
        return self._result(polynomials(A, vector.unsqueeze(-2), series=False).squeeze(-3), r)

    def _result(self, x: Tensor, *inputs: Any) -> Tensor:
        return checks.narrowed(x, result_dtype(self._given, *inputs))

    def _vector(self, method: str, r: Tensor) -> Tensor:
        r = checks.as_complex(r)
        sizes = zip(reversed(r.shape), reversed(self._c.shape))
        if r.shape[-1] != self._c.shape[-1] or any(a != b and a != 1 and b != 1 for a, b in sizes):
            raise checks.DomainError(
                f"CayleyHamilton.{method}: the coefficients have shape {tuple(r.shape)}; pass "
                f"vectors of length N that broadcast with {tuple(self._c.shape)}, as `reduce` "
                "returns them"
            )
        return constant_for(self._A, r)

    def _table(self, method: str, coefficients: Coefficients) -> Tensor:
        function = f"CayleyHamilton.{method}"
        if callable(coefficients):
            coefficients = tabulate(function, coefficients, self._A.to(torch.complex128))
        return as_tensor(function, coefficients, self._A)

    def _reduce(self, table: Tensor) -> tuple[Tensor, Tensor]:
        c, functions = self._c, table.shape[:-1]
        table = checks.as_complex(table).reshape(*functions, *[1] * (c.ndim - 1), table.shape[-1])
        batch = (*functions, *c.shape[:-1])
        return reduce(c.expand(*batch, -1), constant_for(c, table).expand(*batch, -1))

    def _multiply(self, r: Tensor, s: Tensor) -> Tensor:
        product = torch.zeros_like(torch.broadcast_tensors(r, s, self._c)[0])
        for k in reversed(range(r.shape[-1])):
            shifted = _times_x(product, self._c, torch.zeros_like(product[..., :1]))
            product = shifted + r[..., k : k + 1] * s
        return product
