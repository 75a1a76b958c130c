"""Sums over the sites on a GPU, such as the gradients of weights.

A few are written at each site, and torch adds them up. Many are a matrix product: their factors are
written as fields, a few channels at a time, and the kernel `overlap_sums` multiplies those. No
sum is atomic, so all are reproducible.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...._runtime import launch
from ..._fields import Kind
from ..graph import Operand, Operation, Output, Term, Value

# So many numbers, or matrices of a factor, take about the memory of the fields in most calls.
MOST_BY_SITE, _MOST_IN_FACTOR = 32, 16
# As in csrc/kernels/lattice/overlap_sums.h.
_TILE, _WARP = 4, 32
_ENTRIES_PER_THREAD = 128


class Product(NamedTuple):
    """The overlaps of all `lefts` with all `rights`. One of them is a single value, and each value
    of the other gives a term of the piece and scale in `targets`."""

    lefts: list[Value]
    rights: list[Value]
    targets: list[tuple[int, float]]
    conjugated: bool


def is_by_product(output: Output) -> bool:
    (kind, pieces, rows, columns, _), terms = output.shape, (x for xs in output.pieces for x in xs)
    is_many = kind is Kind.WEIGHTS and pieces * rows * columns > MOST_BY_SITE
    return is_many and all(x.operation is Operation.OVERLAPS for x in terms)


def products_of(output: Output) -> Iterator[Product]:
    terms = [(piece, *_as_stored(x)) for piece, terms in enumerate(output.pieces) for x in terms]
    # The factor that most terms have in common is read once for several.
    side = min((0, 1), key=lambda k: len({term.factors[k] for _, term, _ in terms}))
    by_common: dict[tuple[Value, bool], list[tuple[int, Term]]] = {}
    for piece, term, conjugated in terms:
        by_common.setdefault((term.factors[side], conjugated), []).append((piece, term))
    for (common, conjugated), each in by_common.items():
        together = max(_MOST_IN_FACTOR // each[0][1].factors[1 - side].node.width, 1)
        for first in range(0, len(each), together):
            some = each[first : first + together]
            others = [term.factors[1 - side] for _, term in some]
            lefts, rights = (others, [common]) if side else ([common], others)
            yield Product(lefts, rights, [(k, term.scale) for k, term in some], conjugated)


def _as_stored(term: Term) -> tuple[Term, bool]:
    """The overlap of two adjoints is the conjugate one."""
    a, b = term.factors
    both = a.adjoint and b.adjoint
    return term._replace(factors=(a.H, b.H)) if both else term, both


def input_of(values: list[Value]) -> tuple[int, slice] | None:
    """The input and the channels that these are, if they need not be computed."""
    x = values[0]
    if len(values) > 1 or not x.node.leaf or x.adjoint or any(x.offset):
        return None
    operand, piece = x.node.leaf
    return operand, slice(piece * x.node.width, (piece + 1) * x.node.width)


def as_output(values: list[Value]) -> Output:
    node = values[0].node
    shape = Operand(Kind.VECTORS if node.is_vector else Kind.MATRICES, len(values), node.width)
    return Output(shape, [[Term.linear(x)] for x in values])


def overlap_sums(a: Tensor, b: Tensor, d: int, has_sites_fastest: bool) -> Tensor:
    """[*batch, k, c] in double precision: the sum over the sites of tr(b_c^H a_k). The fields
    [*batch, *sites, channel, rows, columns] have at most one batch axis."""
    batch, channels = a.shape[: -3 - d], (a.shape[-3], b.shape[-3])
    a, b = (x.reshape(batch.numel(), -1, x.shape[-3], x.shape[-2] * x.shape[-1]) for x in (a, b))
    sites, entries = a.shape[1], a.shape[3]
    # The partial sums take no more memory than the factors.
    each = max(_ENTRIES_PER_THREAD, min(channels))
    if has_sites_fastest:
        shares = 1, min(sites, -(-sites * entries // (each * _WARP)) * _WARP)
    else:
        shares = -(-sites // each), entries
    a, b = (x.permute(0, 2, 3, 1) if has_sites_fastest else x.transpose(1, 2) for x in (a, b))
    sums = a.new_empty(len(a), channels[0] * channels[1], *shares)
    tiles = -(-channels[0] // _TILE) * -(-channels[1] // _TILE)
    threads = tiles * -(-shares[0] * shares[1] // _WARP) * _WARP
    a, b, wide = (x[:, None].expand(-1, threads, -1, -1, -1) for x in (a, b, sums))
    launch("overlap_sums", 3, a=a, b=b, out_sums=wide)
    return sums.sum((-2, -1), dtype=torch.complex128).view(*batch, *channels)
