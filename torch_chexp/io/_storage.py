"""Finds how a file stores its links, from its header, its length and a sample of its numbers.

Headers leave out the byte order or the precision, call every group SU(3), or are wrong, and padding
may follow the links. So every storage that fits the length is a candidate. Bytes that are read in
the wrong way practically never come out unitary, and seldom of a moderate size.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from functools import cache
from typing import NamedTuple

import numpy as np

from ._contents import Extents, Source, Storage, Unfit, has_shrunk

REALS = ">f4", "<f4", ">f8", "<f8"
_USUAL_N = range(2, 17)
_SAMPLE_LINKS, _SAMPLE_ROWS, _SAMPLE_BYTES = 16, 8, 1 << 16  # at each of three places
_UNITARY_WITHIN = 1e-3
# For a link's largest number. Misread bytes have any exponent, or are denormal.
_MODERATE = {32: (1e-30, 1e12), 64: (1e-100, 1e60)}


class Claim(NamedTuple):
    """What a header allows. Of several choices the likeliest comes first."""

    n: int | None
    reals: Sequence[str]
    rows_left_out: Sequence[int] = (0,)
    rare_reals: Sequence[str] = ()  # against the format's rules, so only for unitary links
    says_links: bool = True  # if not, only unitary matrices count as links
    is_verified: bool = False  # whether a checksum or a plaquette would expose a wrong choice

    def allows(self, storage: Storage) -> bool:
        is_any_n = self.n in (None, 3)  # some codes call every group SU(3)
        return (
            (is_any_n or storage.n == self.n)
            and storage.real in (*self.reals, *self.rare_reals)
            and storage.n - storage.rows in self.rows_left_out
        )

    def stated(self) -> list[Storage]:
        if not (n := self.n):
            return []
        return [Storage(n, n - k, real) for k in self.rows_left_out for real in self.reals]


class Misfit(Unfit):
    """The data are no links on the lattice."""


class _Look(IntEnum):
    UNITARY = auto()
    MODERATE = auto()  # as smeared links or zeros are
    WILD = auto()


def _look_of(data: bytes, storage: Storage) -> _Look | None:
    """By the majority, so that zero links and a few damaged ones do not matter. None for zeros."""
    if not data:
        return None
    with np.errstate(all="ignore"):
        numbers = np.frombuffer(data, storage.real).reshape(-1, storage.rows, 2 * storage.n)
        rows = numbers[:, :_SAMPLE_ROWS].astype(float).view(complex)
        if not len(rows := rows[(rows != 0).any((1, 2))]):
            return None
        products = np.einsum("lik,ljk->lij", rows, rows.conj())
        defects = abs(products - np.eye(rows.shape[1])).max((1, 2))
        largest = abs(rows).max((1, 2))
    if 2 * (defects < _UNITARY_WITHIN).sum() > len(rows):
        return _Look.UNITARY
    least, most = _MODERATE[storage.precision]
    is_moderate = (largest > least) & (largest < most)
    return _Look.MODERATE if 4 * is_moderate.sum() >= 3 * len(rows) else _Look.WILD


def _look(source: Source, offset: int, links: int, storage: Storage) -> _Look:
    """The worst of the start, middle and end, which shows if bytes were lost or added between."""
    size, looks = storage.link_bytes, []
    count = min(links, _SAMPLE_LINKS, max(_SAMPLE_BYTES // size, 1))
    for first in sorted({0, (links - count) // 2, links - count}):
        data = source.read(offset + first * size, count * size)
        if len(data) < count * size:
            raise has_shrunk()
        looks.append(_look_of(data, storage))
    return max(filter(None, looks), default=_Look.MODERATE)


def _fitting(claim: Claim, links: int, least: int, most: int) -> Iterator[Storage]:
    """Those that take between `least` and `most` bytes, the stated ones first."""
    storages = claim.stated()
    for real in dict.fromkeys([*claim.reals, *REALS]):
        largest = math.isqrt(max(most, 0) // (links * 2 * int(real[-1])))
        sizes = {*_USUAL_N, largest, largest + 1} - {0, 1}
        storages += [Storage(n, n - k, real) for n in sorted(sizes)[::-1] for k in (0, 1)]
    return (x for x in dict.fromkeys(storages) if least <= links * x.link_bytes <= most)


def _misfit(
    source: Source, claim: Claim, extents: Extents, offset: int, size: int, fits: bool
) -> Misfit:
    sites = math.prod(extents)
    if not claim.stated() or not claim.says_links:
        return Misfit(
            f"its {size} bytes of data are no unitary links on the lattice {extents}; check the "
            "extents, and that this is a gauge field"
        )
    if fits:
        return Misfit(
            "many of its numbers are not finite, or far too large or small for links; get a new "
            "copy, or pass check=False to load them"
        )
    start = source.read(offset, min(max(size, 0), _SAMPLE_BYTES))

    def unlikeliness(storage: Storage) -> tuple[_Look, int]:
        count = min(len(start) // storage.link_bytes, _SAMPLE_LINKS)
        look = _look_of(start[: count * storage.link_bytes], storage) or _Look.MODERATE
        return look, abs(4 * sites * storage.link_bytes - size)

    needed = 4 * sites * min(claim.stated(), key=unlikeliness).link_bytes
    cause = f"it has {size} bytes of data, and the lattice {extents} needs {needed}"
    if size > 0 and size % (4 * sites) == 0:
        other = "it is truncated" if size < needed else "more was appended"
        return Misfit(
            f"{cause}; with {size // sites} bytes a site it holds another field than links, or "
            f"its header is wrong, or {other}, so check the header and where the file came from"
        )
    if size < needed:
        return Misfit(f"{cause}, so it is truncated, unless its header is wrong; get a new copy")
    return Misfit(
        f"{cause}, and the rest is no padding; if that was appended, cut it off from byte "
        f"{offset + needed}, or else check the header and that it was copied in binary mode"
    )


def find_links(
    source: Source, offsets: Sequence[int], end: int, extents: Extents, claim: Claim
) -> tuple[int, Storage]:
    """Which of the rising `offsets` the links begin at, and their storage."""
    links, used = 4 * math.prod(extents), source.padding_start(offsets[0], end)
    # A later one comes first, since links hardly begin with several blanks.
    candidates = [
        (offset, storage)
        for offset in reversed(offsets)
        for storage in _fitting(claim, links, used - offset, end - offset)
    ]
    look = cache(lambda offset, storage: _look(source, offset, links, storage))
    allowed = [x for x in candidates if claim.allows(x[1])]
    if found := next((x for x in allowed if look(*x) is _Look.UNITARY), None):
        return found
    if claim.says_links and claim.stated():
        for offset, storage in candidates:
            if look(offset, storage) is _Look.UNITARY:
                raise Misfit(
                    f"its header gives a link as {claim.stated()[0]}, but its data are unitary "
                    f"as {storage}; correct the header, unless the file is truncated"
                )
    stated = [x for x in allowed if x[1] in claim.stated()]
    stated.sort(key=lambda x: -x[1].rows)  # as only unitary links can do without a row
    if not source.check and not claim.says_links:
        exact = (x for x in allowed if x[0] + links * x[1].link_bytes == end)
        stated += [x for x in exact if x[1].real in claim.reals]
    if claim.says_links or not source.check:
        moderate = [x for x in stated if look(*x) is _Look.MODERATE]
        unchecked = [x for x in stated if x[0] == offsets[0]]
        if choices := moderate or (unchecked if claim.is_verified or not source.verify else []):
            return choices[0]
    raise _misfit(source, claim, extents, offsets[0], end - offsets[0], fits=bool(stated))
