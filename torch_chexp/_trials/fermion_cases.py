"""The trials of the kernels on spinors, which are [*sites, source, spin, colour]."""

from typing import Any

import numpy as np

from .._runtime.native import Sites
from ..fermions._packing import packed_size
from .case import Case, Cases, case, like, trial_of
from .samples import Array, Samples

_SOURCES = 2


def _lattices(s: Samples) -> list[tuple[int, ...]]:
    """Some extents are above two, where the two neighbours of a site differ."""
    return [(6, 6), (4, 3, 1, 3)] if s.variant.is_in_registers else [(3, 2), (3, 1, 1, 2)]


def _spinors(s: Samples, extents: tuple[int, ...]) -> Array:
    return s.numbers(*extents, _SOURCES, len(extents), s.n)


def _case(s: Samples, d: int, margins: tuple[int, ...] = (), /, **named: Any) -> Case:
    return case(s, own_axes=3, lattice=(d, Sites.ALL, 0, None, margins), **named)


@trial_of("dirac")
def _dirac(s: Samples) -> Cases:
    for extents in _lattices(s):
        d, psi = len(extents), _spinors(s, extents)
        U, behind = s.unitary(2, *extents, d)
        fields = {"psi": psi, "links": U, "local": _spinors(s, extents), "out_result": like(psi)}
        halves = {"behind": behind, "halved": True, "odd": True, "factor": s.real(*extents)}
        yield _case(s, d, (1, 0), **fields, **halves, site=s.real(*extents, 1), adjoint=True)
        site = s.real(*extents, packed_size(s.n) if d == 4 else 1) / s.n
        yield _case(s, d, **fields, behind=U, factor=-0.5, site=site, antiperiodic=2**d - 1)


@trial_of("hopping_gradient")
def _hopping_gradient(s: Samples) -> Cases:
    for extents in _lattices(s):
        d, chi, psi = len(extents), _spinors(s, extents), _spinors(s, extents)
        options = {"factor": -0.5, "adjoint": d == 2, "antiperiodic": 1 + 2 ** (d - 1)}
        yield _case(s, d, chi=chi, psi=psi, out_gradient=like(s.gaussian(*extents, d)), **options)


@trial_of("site_gradient")
def _site_gradient(s: Samples) -> Cases:
    extents = _lattices(s)[-1]
    chi, psi = _spinors(s, extents), _spinors(s, extents)
    yield _case(s, 4, chi=chi, psi=psi, out_gradient=like(s.real(*extents, packed_size(s.n))))


@trial_of("clover_blocks", "pack_blocks")
def _blocks(s: Samples) -> Cases:
    """Each has another form of the blocks as its input, and as its adjoint's result."""
    extents = _lattices(s)[-1]
    blocks = s.numbers(*extents, 2, 2 * s.n, 2 * s.n)
    named: dict[str, Any] = {"like": s.numbers(*extents, 1, 1, s.n)}
    if s.kernel == "pack_blocks":
        first, second = blocks, s.real(*extents, packed_size(s.n))
    else:
        first, second = s.gaussian(*extents, 6), blocks
        named |= {"scale": s.real(*extents), "diagonal": np.broadcast_to(1.4 + 0.3j, extents)}
    yield _case(s, 4, given=first, out_result=like(second), **named)
    yield _case(s, 4, given=second, out_result=like(first), adjoint=True, **named)


@trial_of("combine")
def _combine(s: Samples) -> Cases:
    x, y, z, w = s.numbers(4, 2, 35, 8)
    a, b = np.broadcast_to(s.numbers(2, 2, 1, 1), (2, 2, 35, 1))
    results = {"out_vector": like(x), "out_sums": like(s.real(2, 35, 3))}
    yield case(s, x=x, a=a, y=y, b=b, z=z, w=w, own_axes=1, **results)
    yield case(s, x=x, out_sums=results["out_sums"], own_axes=1)
