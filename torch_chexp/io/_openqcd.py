"""openQCD's export format. It has no mark but its sizes, and no checksum but the plaquette."""

import math
import struct

from ._contents import Contents, Plaquette, Source, Storage, Unfit, require_no_header, require_su3

_HEADER = struct.Struct("<4id")  # the extents along t, x, y, z, and the mean of Re tr P
_SU3 = Storage(3, 3, "<f8")
_LIKELY_EXTENT = 4096


def recognises(start: bytes, length: int) -> bool:
    if len(start) < _HEADER.size:
        return False
    *extents, trace = _HEADER.unpack_from(start)
    if any(extent < 2 or extent % 2 for extent in extents):
        return False
    is_whole = length == _HEADER.size + 4 * math.prod(extents) * _SU3.link_bytes
    return is_whole or (max(extents) <= _LIKELY_EXTENT and abs(trace) < _LIKELY_EXTENT)


def read(source: Source) -> Contents:
    t, x, y, z, trace = _HEADER.unpack(source.read(0, _HEADER.size))
    extents, size = (x, y, z, t), source.length - _HEADER.size
    storage = source.storage(_HEADER.size, size, extents, _SU3, [_SU3.real])
    header, plaquette = {"plaquette": repr(trace)}, Plaquette(trace / storage.n)
    return Contents("openqcd", extents, storage, _HEADER.size, header, plaquette=plaquette)


def real_for(n: int, extents: tuple[int, ...], precision: int, header: dict[str, str]) -> str:
    require_su3("openqcd", n)
    require_no_header("openqcd", header)
    if any(extent % 2 for extent in extents):
        raise Unfit(f"openqcd holds only even extents, not {extents}; use nersc or ildg")
    return _SU3.real


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    x, y, z, t = contents.extents
    return _HEADER.pack(t, x, y, z, 3 * plaquette), b""
