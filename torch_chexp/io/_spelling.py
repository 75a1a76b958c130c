"""Reads text, numbers and checksums as the various codes spell them."""

import codecs
import re
from decimal import Decimal

from ._contents import Plaquette, Sums, Unfit

_PLACEHOLDER = re.compile(r"|-+|\?+|none|null|n/?a|[-+]?nan|unknown|unset|undefined", re.I)
_HEXADECIMAL = re.compile(r"(?:0x)?([0-9a-f]{1,16})(?:h|u?l{0,2})", re.I | re.ASCII)
_DECIMAL = re.compile(r"([-+]?[0-9]{1,20})u?l{0,2}", re.I | re.ASCII)
_REAL = re.compile(r"[-+]?(\d{1,40}\.?\d{0,80}|\.\d{1,80})(e[-+]?0?\d{1,2})?", re.ASCII)


def decoded_text(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def terminated_text(data: bytes) -> str:
    """Up to the first NUL, as C leaves it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").partition("\0")[0]
    return decoded_text(data.partition(b"\0")[0])


def is_stated(text: str) -> bool:
    return not _PLACEHOLDER.fullmatch(text)


def whole_number(name: str, text: str) -> int:
    if not (found := re.fullmatch(r"([-+]?[0-9]{1,9})(\.0*)?", text)):
        raise Unfit(f"its {name} is {text[:40]!r}, which is no whole number; correct the header")
    return int(found[1])


def unverifiable(name: str, text: str) -> Unfit:
    return Unfit(
        f"its {name} is {text[:40]!r}, which cannot be read, so nothing can be verified by it; "
        "correct it, or pass check=False"
    )


def checksum_readings(name: str, *words: str) -> list[Sums]:
    """Digits alone may be hexadecimal or decimal. Zeros and placeholders state no checksum."""
    if not any(map(is_stated, words)):
        return []
    readings = []
    for pattern, base in (_HEXADECIMAL, 16), (_DECIMAL, 10):
        numbers = [int(found[1], base) for word in words if (found := pattern.fullmatch(word))]
        if len(numbers) == len(words):
            if not any(numbers):
                return []
            # A writer may print a signed or a longer integer.
            readings.append(tuple(number % 2**32 for number in numbers))
    if not readings:
        raise unverifiable(name, " ".join(words))
    return readings


def stated_plaquette(text: str) -> Plaquette | None:
    """Zero states none."""
    if not is_stated(text):
        return None
    number = text.lower().replace("d", "e").replace(",", ".")  # of Fortran, and of some locales
    if not _REAL.fullmatch(number):
        raise unverifiable("PLAQUETTE", text)
    rounding = 0.5 * 10.0 ** int(Decimal(number).as_tuple().exponent)
    return Plaquette(float(number), rounding) if float(number) else None
