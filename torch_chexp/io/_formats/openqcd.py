"""openQCD's export format. It has no mark but its sizes, and no checksum but the plaquette."""

import math
import struct

from .._contents import Contents, Extents, NotLinks, Plaquette, Source, Storage, Unfit, require_su3
from .._metadata import Header, require_no_entries
from .._storage import Claim, find_links

_HEADER = struct.Struct("<4id")  # the extents along t, x, y, z, and the mean of Re tr P
_SU3 = Storage(3, 3, "<f8")
_LIKELY_EXTENT = 4096
_SPINOR_BYTES = 192


def recognises(start: bytes, length: int) -> bool:
    if len(start) < _HEADER.size:
        return False
    *extents, trace = _HEADER.unpack_from(start)
    if any(extent < 2 or extent % 2 for extent in extents):
        return False
    site_bytes = (length - _HEADER.size) / math.prod(extents)
    if site_bytes in (4 * _SU3.link_bytes, _SPINOR_BYTES):
        return True
    has_room = site_bytes > 4 * _SU3.link_bytes
    return max(extents) <= _LIKELY_EXTENT and (has_room or abs(trace) < _LIKELY_EXTENT)


def read(source: Source) -> Contents:
    t, x, y, z, trace = _HEADER.unpack(source.read(0, _HEADER.size))
    extents, size = (x, y, z, t), source.length - _HEADER.size
    # A spinor has the same header, with its square norm in place of the plaquette.
    if size == _SPINOR_BYTES * math.prod(extents) and abs(trace) > 3:
        raise NotLinks("a spinor field of openQCD")
    claim = Claim(3, [_SU3.real], is_verified=trace != 0)
    offset, storage = find_links(source, [_HEADER.size], source.length, extents, claim)
    plaquette = Plaquette(trace / storage.n) if trace else None  # converters leave it zero
    header = {"plaquette": repr(trace)}
    return Contents("openqcd", extents, storage, offset, header, plaquette=plaquette)


def entries(header: Header) -> Header:
    require_no_entries("openqcd", header)
    return {}


def real_for(n: int, extents: Extents, precision: int) -> str:
    require_su3("openqcd", n)
    if any(extent % 2 for extent in extents):
        raise Unfit(f"openqcd holds only even extents, not {extents}; use nersc or ildg")
    return _SU3.real


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    x, y, z, t = contents.extents
    return _HEADER.pack(t, x, y, z, 3 * plaquette), b""
