"""What the XML of ILDG and SciDAC says of one field: its lattice, and whether it is links."""

import re

from .. import _xml
from .._contents import Extents, NotLinks, Source, Storage, Unfit, checked_extents
from .._metadata import ILDG_FORMAT, PRIVATE_FILE, PRIVATE_RECORD, Header
from .._spelling import whole_number
from .._storage import Claim, Misfit, find_links
from .lime import Record

_REAL_BYTES = dict.fromkeys(["32", "f", "float", "single"], 4)
_REAL_BYTES |= dict.fromkeys(["64", "d", "double"], 8)
_LINKS = re.compile(r"matrix|gauge|link", re.I)
# Grid calls links a LorentzVector of ColourMatrix.
_NOT_LINKS = re.compile(
    r"fermion|propagator|spin|colou?r_?vector|phase|random|momen|hermit|^s[op]\d|^u1|"
    r"(?<![a-z])(real|complex|int|integer)$",
    re.I,
)


def _extents(source: Source, texts: Header) -> Extents:
    stated = []
    sizes = {tag: _xml.value(texts.get(ILDG_FORMAT, ""), tag) for tag in ("lx", "ly", "lz", "lt")}
    if all(sizes.values()):
        stated.append(tuple(whole_number(tag, text or "") for tag, text in sizes.items()))
    if dims := _xml.value(texts.get(PRIVATE_FILE, ""), "dims"):
        stated.append(tuple(whole_number("dims", x) for x in dims.replace(",", " ").split()[:8]))
    if source.extents is not None and (not stated or source.extents in stated):
        return source.extents
    if not stated:
        raise Unfit("it does not state its lattice; pass extents=(x, y, z, t)")
    if stated[0] != stated[-1]:
        raise Unfit(f"it states the extents {stated[0]} and {stated[-1]}; pass the right `extents`")
    return checked_extents(stated[0])


def _real_bytes(ildg: str, scidac: str) -> list[int]:
    """Empty if neither record states the precision."""
    stated = [text for xml in (ildg, scidac) if (text := _xml.value(xml, "precision"))]
    sizes = [_REAL_BYTES[text.lower()] for text in stated if text.lower() in _REAL_BYTES]
    if stated and not sizes:
        raise NotLinks(f"numbers of the precision {stated[0][:40]!r}")
    return sizes


def _count(xml: str, name: str) -> int | None:
    """Writers put zero or nothing where a count does not apply."""
    text = _xml.value(xml, name) or ""
    return int(text) or None if re.fullmatch(r"\+?[0-9]{1,9}", text) else None


def _claim(ildg: str, scidac: str) -> tuple[Claim, str]:
    """Also what the field is said to hold, if there is a doubt that it is links."""
    field, datatype = _xml.value(ildg, "field") or "", _xml.value(scidac, "datatype") or ""
    count, size = _count(scidac, "datacount"), _count(scidac, "typesize")
    what = repr((datatype or field)[:60]) if datatype or field else "an unnamed type"
    what = (f"{count} x " if count else "") + what + (f" of {size} bytes" if size else "")
    if _NOT_LINKS.search(field or datatype):
        raise NotLinks(repr(field[:60]) if field else what)
    group = re.fullmatch(r"su[ _(]?([0-9]{1,4})[ _)]{0,2}gauge", field, re.I)
    n, sizes = int(group[1]) if group else _count(scidac, "colors"), _real_bytes(ildg, scidac)
    n = n or (3 if sizes else None)
    if n == 1:
        raise NotLinks("a field with N = 1")
    left_out = [0]
    if rows := _count(ildg, "rows"):
        left_out = [n - rows] if n else [0, 1]
        if left_out[0] not in (0, 1):
            raise Unfit(
                f"it keeps {rows} of {n} rows, and only the last can be restored; store more"
            )
    is_in_doubt = (
        count not in (None, 4)
        or (n and size not in (None, *(2 * n * (n - left_out[0]) * x for x in (4, 8))))
        or _NOT_LINKS.search(datatype)
        or ((field or datatype) and not _LINKS.search(field or datatype))
        or "1" in (_xml.value(scidac, "globaldata"), _xml.value(scidac, "recordtype"))
    )
    # The standards want big-endian numbers, but no record says so.
    reals = [f"{order}f{size}" for order in "><" for size in sizes or (8, 4)]
    claim = Claim(n, reals, left_out, says_links=bool(n) and not is_in_doubt)
    return claim, what if is_in_doubt else ""


def links_in(
    source: Source, data: Record, texts: Header, is_verified: bool
) -> tuple[Extents, Storage]:
    """Raises `NotLinks` for another field."""
    claim, doubt = _claim(texts.get(ILDG_FORMAT, ""), texts.get(PRIVATE_RECORD, ""))
    extents, claim = _extents(source, texts), claim._replace(is_verified=is_verified)
    try:
        _, storage = find_links(source, [data.offset], data.offset + data.size, extents, claim)
    except Misfit:
        if doubt:
            raise NotLinks(doubt) from None
        if _count(texts.get(PRIVATE_FILE, ""), "volfmt"):
            raise Unfit(
                "it is one part of a field that QIO wrote to several files; join them with QIO"
            ) from None
        raise
    return extents, storage
