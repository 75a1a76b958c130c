"""The XML in LIME records. It is searched and never parsed, as much of it is not well formed."""

import re

_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
_ESCAPES |= {blank: f"&#{ord(blank)};" for blank in "\t\n\r"}
_ENTRY = re.compile(r'<entry key="([^"<]*)">([^<]*)</entry>')
_PREFIX = r"(?:[\w.-]{1,40}:)?"
FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def value(xml: str, name: str) -> str | None:
    """Of the first element `name`, or else attribute, in any case and namespace."""
    before, *comments = xml.split("<!--")
    xml = before + "".join(comment.partition("-->")[2] for comment in comments)
    xml = xml.replace("<![CDATA[", "").replace("]]>", "")
    if found := re.search(rf"<{_PREFIX}{name}(\s[^<>]{{0,1000}}|/)?>([^<]*)", xml, re.I):
        return "" if (found[1] or "").endswith("/") else found[2].strip()
    found = re.search(rf"""\s{_PREFIX}{name}\s?=\s?["']([^"'<>]{{0,100}})["']""", xml, re.I)
    return found[1].strip() if found else None


def document(root: str, body: str = "", attributes: str = "", **elements: object) -> str:
    body += "".join(f"<{name}>{text}</{name}>" for name, text in elements.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{attributes}>{body}</{root}>'


def _escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _unescaped(text: str) -> str:
    for character, escape in reversed(_ESCAPES.items()):
        text = text.replace(escape, character)
    return text


def of_entries(entries: dict[str, str]) -> str:
    parts = (f'<entry key="{_escaped(k)}">{_escaped(x)}</entry>' for k, x in entries.items())
    return document("info", "".join(parts))


def entries_in(xml: str) -> dict[str, str]:
    return {_unescaped(key): _unescaped(text) for key, text in _ENTRY.findall(xml)}


def has_only_entries(xml: str) -> bool:
    return xml == of_entries(entries_in(xml))
