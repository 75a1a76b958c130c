"""NERSC's archive format: lines of KEY = value, and then the links."""

import re

from .._contents import (
    MAX_TEXT_BYTES,
    Contents,
    Extents,
    NotLinks,
    Source,
    Unfit,
    checked_extents,
    corrupt,
)
from .._metadata import NERSC_DEFAULTS, Header, describes_links, nersc_key
from .._spelling import checksum_readings, decoded_text, is_stated, stated_plaquette, whole_number
from .._storage import Claim, find_links

_FIRST_READ, _MOST_BLANKS = 4096, 80
_BEGIN = re.compile(rb"(?:\xef\xbb\xbf)?(?:[^\0]*?[\r\n])??[ \t]{0,80}BEGIN_HEADER", re.I)
_END = rb"[\r\n][ \t]{0,80}END_HEADER"
_DATATYPE = re.compile(r"4D_SU([0-9]{1,3}|NC?)_GAUGE(?:_([0-9]{1,3}|NC?)X([0-9]{1,3}|NC?))?")
_NUMBERS = re.compile(r"(?:IEEE)?(32|64)?(?:(BIG|BE)|(LITTLE|SMALL|LE))?(?:ENDIAN)?")
_DIMENSIONS = [f"DIMENSION_{k}" for k in (1, 2, 3, 4)]


def recognises(start: bytes, length: int) -> bool:
    return bool(_BEGIN.match(start))


def _header_text(source: Source) -> tuple[str, range]:
    """Also where the links may begin, since blanks after it may be their first bytes."""
    for size, line_end in (
        (_FIRST_READ, rb"[ \t]{0,80}(?:\r?\n|\r(?=.))"),
        (MAX_TEXT_BYTES, rb"[ \t]{0,80}(?:\r?\n|\r)"),
        (MAX_TEXT_BYTES, rb""),
    ):
        text = source.read(0, size)
        if end := re.search(_END + line_end, text, re.I):
            break
    else:
        if len(text) == source.length:
            raise corrupt(f"its {len(text)} bytes have no END_HEADER")
        raise Unfit(f"its first {len(text)} bytes, the limit, have no END_HEADER; check the header")
    begin = _BEGIN.match(text)
    lines = text[begin.end() if begin else 0 : end.start()]
    # Where lines end in CR alone, a final LF is the first byte of the links.
    offset = end.end() - (b"\n" not in lines and end[0].endswith(b"\r\n"))
    after = source.read(offset, _MOST_BLANKS)
    return decoded_text(lines), range(offset, offset + len(after) - len(after.lstrip()) + 1)


def _lines(text: str) -> list[tuple[str, str]]:
    pairs = []
    for line in re.split(r"[\r\n]", text.replace("\0", "")):
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals:
            pairs.append((key, value))
        elif (found := re.match(r"(\w+)[\s:]+(.*)", key)) and describes_links(found[1]):
            pairs.append((found[1], found[2]))
    return pairs


def _stated(lines: list[tuple[str, str]], key: str) -> str:
    """The value of `key` in any case, without quotes or a comment. Empty if there is none."""
    # Beside the usual spelling, another is the writer's own entry.
    texts = [x for k, x in lines if k == key] or [x for k, x in lines if nersc_key(k) == key]
    values = {re.split("#|!|//|;", text)[0].strip().strip("\"'").upper() for text in texts}
    values = set(filter(is_stated, values))
    if len(values) > 1:
        raise Unfit(f"it states two values of {key}; remove the wrong line from its header")
    return values.pop() if values else ""


def _extents(source: Source, lines: list[tuple[str, str]]) -> Extents:
    extents = []
    for mu, key in enumerate(_DIMENSIONS):
        if text := _stated(lines, key):
            extents.append(whole_number(key, text))
        elif source.extents:
            extents.append(source.extents[mu])
        else:
            raise Unfit(f"its {key} is missing; pass extents=(x, y, z, t) if it has four")
    return checked_extents(extents)


def _claim(datatype: str, floating_point: str) -> Claim:
    if not (group := _DATATYPE.fullmatch(nersc_key(datatype or "4D_SU3_GAUGE"))):
        raise NotLinks(repr(datatype[:40]))
    if (n := int(group[1]) if group[1].isdigit() else 3) < 2:
        raise NotLinks(f"a field with N = {n}")
    if not (numbers := _NUMBERS.fullmatch(nersc_key(floating_point).replace("_", ""))):
        raise Unfit(
            f"its FLOATING_POINT is {floating_point[:40]!r}; convert it to IEEE32 or IEEE64"
        )
    # Codes differ on the byte order where none is stated, and on the rows.
    orders = ">" if numbers[2] else "<" if numbers[3] else "><"
    sizes = [int(numbers[1]) // 8] if numbers[1] else [4, 8]
    reals = [f"{order}f{size}" for size in sizes for order in orders]
    return Claim(n, reals, [0] if group[2] and group[2] == group[3] else [1, 0])


def read(source: Source) -> Contents:
    text, offsets = _header_text(source)
    lines, header = _lines(text), Header()
    for key, value in lines:
        header.setdefault(key, value)
    claim = _claim(_stated(lines, "DATATYPE"), _stated(lines, "FLOATING_POINT"))
    extents = _extents(source, lines)
    checksums, plaquette = [], None
    if source.verify:
        checksums = checksum_readings("CHECKSUM", _stated(lines, "CHECKSUM"))
        plaquette = stated_plaquette(_stated(lines, "PLAQUETTE"))
    claim = claim._replace(is_verified=bool(checksums or plaquette))
    offset, storage = find_links(source, offsets, source.length, extents, claim)
    return Contents("nersc", extents, storage, offset, header, checksums, plaquette)


def _is_one_line(text: str) -> bool:
    is_printable = text.replace("\t", " ").replace("\xa0", " ").isprintable()
    return is_printable and text == text.strip() and "END_HEADER" not in text


def entries(header: Header) -> Header:
    kept = Header()
    for key, value in header.items():
        if describes_links(key):
            continue
        if key == "xlf-info" or key.endswith("-xml"):  # LIME's, where lines carry no meaning
            value = " ".join(line.strip() for line in value.strip().splitlines())
        if not key or not _is_one_line(key) or "=" in key or "BEGIN_HEADER" in key:
            raise Unfit(f"nersc cannot hold the key {key!r}; use letters, digits and underscores")
        if not _is_one_line(value):
            raise Unfit(
                f"nersc cannot hold the value of {key}; pass one line, without END_HEADER or "
                "blanks at its ends, or use ildg"
            )
        kept[key] = value
    return kept


def real_for(n: int, extents: Extents, precision: int) -> str:
    return f">f{precision // 8}"


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    n, ((checksum,),) = contents.storage.n, contents.checksums or [(0,)]
    own = {"HDR_VERSION": "1.0", "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}", "STORAGE_FORMAT": "1.0"}
    own |= dict(zip(_DIMENSIONS, map(str, contents.extents)))
    own |= {"LINK_TRACE": f"{link_trace:.12e}", "PLAQUETTE": f"{plaquette:.12e}"}
    own |= {"CHECKSUM": f"{checksum:08x}", "FLOATING_POINT": f"IEEE{contents.storage.precision}BIG"}
    # Other readers need these keys in capitals.
    given = {nersc_key(key): value for key, value in contents.header.items()}
    usual = {key: given.get(key, default) for key, default in NERSC_DEFAULTS.items()}
    lines = [f"{key} = {value}" for key, value in (own | usual | contents.header).items()]
    return "\n".join(["BEGIN_HEADER", *lines, "END_HEADER\n"]).encode(), b""
