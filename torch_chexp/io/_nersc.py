"""NERSC's archive format: lines of KEY = value, and then the links."""

import math
import re
from decimal import Decimal

from ._contents import (
    MAX_TEXT_BYTES,
    Contents,
    Plaquette,
    Source,
    Storage,
    Unfit,
    checked_extents,
    corrupt,
    whole_number,
)

_FIRST_READ = 4096


def recognises(start: bytes, length: int) -> bool:
    return start.lstrip().startswith(b"BEGIN_HEADER")


def _header(source: Source) -> tuple[dict[str, str], int]:
    for size in _FIRST_READ, MAX_TEXT_BYTES:
        text = source.read(0, size)
        if end := re.search(rb"\n[ \t]{0,80}END_HEADER[ \t]{0,80}\r?\n", text):
            break
    else:
        raise corrupt(f"its first {len(text)} bytes have no END_HEADER")
    header: dict[str, str] = {}
    for line in text[: end.start()].decode(errors="replace").split("\n"):
        key, equals, value = (part.strip() for part in line.partition("="))
        is_needed = key.startswith(("DIMENSION", "DATATYPE", "FLOATING", "CHECKSUM", "PLAQUETTE"))
        if equals and header.setdefault(key, value) != value and is_needed:
            raise corrupt(f"it states two values of {key[:40]}")
    return header, end.end()


def _plaquette(text: str) -> Plaquette:
    if not re.fullmatch(
        r"[-+]?(\d{1,40}\.?\d{0,80}|\.\d{1,80})([eE][-+]?\d{1,2})?", text, re.ASCII
    ):
        raise corrupt(f"its PLAQUETTE is {text[:40]!r}")
    return Plaquette(float(text), 0.5 * 10.0 ** int(Decimal(text).as_tuple().exponent))


def read(source: Source) -> Contents:
    header, offset = _header(source)
    keys = [f"DIMENSION_{k}" for k in (1, 2, 3, 4)]
    extents = checked_extents([whole_number(key, header.get(key)) for key in keys])
    datatype, numbers = header.get("DATATYPE", "4D_SU3_GAUGE"), header.get("FLOATING_POINT")
    group = re.fullmatch(r"4D_SU([0-9]{1,3})_GAUGE(_[0-9]{1,3}X[0-9]{1,3})?", datatype.upper())
    real = re.fullmatch(r"IEEE(32|64)(BIG|LITTLE|SMALL)?", (numbers or "IEEE32").upper())
    if not group or not real:
        raise Unfit(
            f"it holds {datatype[:40]!r} as {(numbers or '')[:40]!r}; only 4D_SU<N>_GAUGE in "
            "IEEE32 or IEEE64 can be read"
        )
    # Codes differ on the byte order where none is stated.
    orders = "><" if not real[2] else ">" if real[2] == "BIG" else "<"
    sizes = [int(real[1]) // 8] if numbers else [4, 8]
    reals, n = [f"{order}f{size}" for size in sizes for order in orders], int(group[1])
    is_full = group[2] and len(set(group[2][1:].split("X"))) == 1
    stated, size = Storage(n, n if is_full else n - 1, reals[0]), source.length - offset
    if n == 2 and size == 4 * math.prod(extents) * 2 * stated.link_bytes and numbers:
        stated = stated._replace(rows=2)  # some codes keep two rows of any group
    storage = source.storage(offset, size, extents, stated, reals)
    contents = Contents("nersc", extents, storage, offset, header)
    if source.check and "CHECKSUM" in header:
        contents.checksum = (whole_number("CHECKSUM", header["CHECKSUM"], 16),)
    if source.check and "PLAQUETTE" in header:
        contents.plaquette = _plaquette(header["PLAQUETTE"])
    return contents


def real_for(n: int, extents: tuple[int, ...], precision: int, header: dict[str, str]) -> str:
    for key, value in header.items():
        if not re.fullmatch(r"[\w.-]+", key, re.ASCII) or re.search("BEGIN_HEADER|END_HEADER", key):
            raise Unfit(f"nersc cannot hold the key {key!r}; use letters, digits and underscores")
        if not value.isprintable() or value != value.strip() or "END_HEADER" in value:
            raise Unfit(
                f"nersc cannot hold the value of {key}; pass one line, without END_HEADER or "
                "blanks at its ends, or use ildg"
            )
    return f">f{precision // 8}"


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    n, (checksum,) = contents.storage.n, contents.checksum or (0,)
    own = {"HDR_VERSION": "1.0", "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}", "STORAGE_FORMAT": "1.0"}
    own |= {f"DIMENSION_{k}": str(extent) for k, extent in enumerate(contents.extents, 1)}
    own |= {"LINK_TRACE": f"{link_trace:.12e}", "PLAQUETTE": f"{plaquette:.12e}"}
    own |= {"CHECKSUM": f"{checksum:08x}", "FLOATING_POINT": f"IEEE{contents.storage.precision}BIG"}
    usual = {f"BOUNDARY_{k}": "PERIODIC" for k in (1, 2, 3, 4)}
    usual |= {"ENSEMBLE_ID": "none", "SEQUENCE_NUMBER": "0", "CREATOR": "torch_chexp"}
    lines = [f"{key} = {value}" for key, value in (own | usual | contents.header | own).items()]
    return "\n".join(["BEGIN_HEADER", *lines, "END_HEADER\n"]).encode(), b""
