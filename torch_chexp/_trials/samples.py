"""Seeded inputs that reach a kernel's rare branches, and yet are well conditioned."""

from collections.abc import Callable, Iterator
from itertools import chain, count, islice
from typing import Any

import numpy as np
import torch

from .._runtime.gpu.variants import Variant

Array = np.ndarray[Any, Any]
# A block and a warp of threads, and a few more that take another way to memory.
_COUNT_IN_REGISTERS = 64 + 32 + 3


def adjoint(x: Array) -> Array:
    return x.conj().swapaxes(-1, -2)


def with_norm(x: Array, norm: float) -> Array:
    return x * (norm / (np.linalg.norm(x) or 1))


def from_spectrum(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ adjoint(vectors)


class Samples:
    """For one variant. Its entries are complex if the variant's are."""

    def __init__(self, variant: Variant) -> None:
        self.variant, self.kernel, self.n = variant, variant.kernel, variant.n
        self.is_complex, self.limits = variant.dtype.is_complex, torch.finfo(variant.dtype)
        self.is_single = self.limits.bits == 32
        self.random = np.random.default_rng(2404)
        self.identity = np.eye(self.n)

    def real(self, *shape: int) -> Array:
        return self.random.standard_normal(shape)

    def numbers(self, *shape: int) -> Array:
        return self.real(*shape) + 1j * self.real(*shape) if self.is_complex else self.real(*shape)

    def gaussian(self, *batch: int) -> Array:
        """With a spectral norm of about one."""
        return self.numbers(*batch, self.n, self.n) / np.sqrt(8 * self.n)

    def like(self, x: Array) -> Array:
        return self.gaussian(*x.shape[:-2])

    def unitary(self, *batch: int) -> Array:
        """With the determinant one."""
        Q = np.linalg.qr(self.gaussian(*batch))[0]
        Q[..., 0] /= np.linalg.det(Q)[..., None]
        return Q

    def with_values(self, values: Array) -> Array:
        return from_spectrum(self.unitary(), values)

    def spoilt(self, value: float = np.nan) -> Array:
        x = self.unitary()
        x[-1, -1] = value
        return x

    def batch(self, families: Callable[[], Iterator[Any]]) -> list[Any]:
        """All that `families` gives, and for a kernel in registers several draws of that."""
        if not self.variant.is_in_registers:
            return list(families())
        return list(islice(chain.from_iterable(families() for _ in count()), _COUNT_IN_REGISTERS))

    def stack(self, families: Callable[[], Iterator[Array]]) -> Array:
        return np.stack(self.batch(families)).astype(complex if self.is_complex else float)

    def general(self) -> Array:
        """Regular matrices."""

        def families() -> Iterator[Array]:
            B, ramp = self.gaussian(), np.linspace(1, 3, self.n)
            yield self.unitary() @ self.with_values(ramp)
            yield self.unitary()
            yield self.identity[::-1] * ramp
            yield np.tril(B) + 2 * self.identity
            yield self.unitary() @ self.with_values(np.ceil(ramp)) * self.limits.max**0.75
            yield self.spoilt()

        return self.stack(families)

    def hermitian(self, least: float) -> Array:
        """With eigenvalues from `least` to 4, which may be equal or close."""

        def families() -> Iterator[Array]:
            ramp = np.linspace(least, 4, self.n)
            yield self.with_values(ramp)
            yield self.with_values(np.where(ramp < 3, least, 4))
            yield self.with_values(2 + ramp * self.limits.eps**0.5)
            yield np.diag(ramp[::-1])
            yield self.with_values(ramp) * self.limits.max**0.75
            yield self.spoilt()

        return self.stack(families)

    def angles(self, *batch: int) -> Array:
        """They sum to zero, lie apart, and keep clear of the logarithm's cut."""
        angles = np.linspace(-2.2, 2.2, self.n) + self.random.random((*batch, self.n)) / self.n
        return angles - angles.mean(-1, keepdims=True)

    def links(self) -> Array:
        """In SU(N), but for the last of each draw."""

        def families() -> Iterator[Array]:
            angles = self.angles()
            twice = np.where(angles < 0.5, -0.3, 0.9)
            for each in angles, angles * 0.3, angles * 1e-5, twice - twice.mean():
                yield self.with_values(np.exp(1j * each))
            yield self.with_values(np.exp(1j * angles)) + self.gaussian() * 1e-5
            yield np.diag(np.exp(1j * angles))
            yield self.identity
            yield self.spoilt(np.inf)

        return self.stack(families)

    def exponents(self, *, general: bool) -> tuple[Array, Array]:
        """With their condition numbers. Unless they are `general`, they will be projected."""
        n, one = self.n, self.identity

        def families() -> Iterator[tuple[Array, float]]:
            for norm in 0, 1e-9, 0.3, 1.9, 3.9, 7, 19:
                yield with_norm(self.gaussian(), norm), 1 + norm
            yield self.spoilt(), 1
            if not general:
                return
            B, scales = self.gaussian(), 2 ** np.round(np.linspace(-15, 15, n))
            rates = self.random.random((n, n)) * (1 - one)
            yield -self.with_values(np.where(np.arange(n), 1, 7)), 8
            yield self.with_values(np.where(np.arange(n), 1, 12)), 12
            yield np.triu(B) - 40 * np.diag(np.arange(n)), 40 * n
            yield B * scales[:, None] / scales, 4
            yield (rates - np.diag(rates.sum(1))) * (100 if self.is_single else 3000), 100
            yield np.eye(n, k=1) * 2.5 / n - one, 4
            yield 4 * self.limits.max**0.5 * np.eye(n, k=max(n - 1, 1)), 1
            yield B + 30 * one, 30
            if self.is_complex:
                far = 2.0 ** (13 if self.is_single else 21)  # for the library's sine
                yield B + 1j * far * one, far / 64

        matrices, conditions = zip(*self.batch(families))
        return np.stack(matrices).astype(complex if self.is_complex else float), np.array(
            conditions
        )

    def keys(self, *shape: int) -> Array:
        return self.random.integers(-(2**63), 2**63, shape)
