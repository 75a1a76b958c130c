"""Tells the user's entries of a header from those that only describe the file they came from."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from . import _xml
from ._contents import Unfit
from ._spelling import decoded_text

Header = dict[str, str]

ILDG_FORMAT, ILDG_NAME, CHECKSUM = "ildg-format", "ildg-data-lfn", "scidac-checksum"
PRIVATE_FILE, PRIVATE_RECORD = "scidac-private-file-xml", "scidac-private-record-xml"
USER_FILE, USER_RECORD = "scidac-file-xml", "scidac-record-xml"
DESCRIBING_RECORDS = ILDG_FORMAT, PRIVATE_FILE, PRIVATE_RECORD, CHECKSUM
TIME_STAMP = "time_stamp"

# What `save` writes where the user gives nothing.
LIME_DEFAULTS = {USER_FILE: _xml.document("info", creator="torch_chexp"), ILDG_NAME: "lfn://"}
NERSC_DEFAULTS = {f"BOUNDARY_{k}": "PERIODIC" for k in (1, 2, 3, 4)}
NERSC_DEFAULTS |= {"ENSEMBLE_ID": "none", "SEQUENCE_NUMBER": "0", "CREATOR": "torch_chexp"}

_DESCRIBING_KEYS = re.compile(
    "HDR_VERSION|DATATYPE|STORAGE_FORMAT|DIMENSION_[1-4]|LINK_TRACE|PLAQUETTE|CHECKSUM|"
    "FLOATING_POINT"
)


def nersc_key(key: str) -> str:
    """In the usual spelling."""
    return re.sub(r"[\s_-]+", "_", key.upper())


def describes_links(key: str) -> bool:
    return bool(_DESCRIBING_KEYS.fullmatch(nersc_key(key)))


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return decoded_text(value)
    # Arrays print only some of their entries and digits.
    is_array = isinstance(value, (Tensor, np.ndarray))
    return str(value.tolist() if is_array else value)


def as_texts(header: Mapping[Any, Any]) -> Header:
    """Without the records that `info` lists but `save` makes anew."""
    texts = {_text(key): _text(value) for key, value in header.items()}
    # The whole result of `info` has these entries by themselves too, where they may be edited.
    if PRIVATE_RECORD in texts and _xml.has_only_entries(texts.get(USER_RECORD, "")):
        del texts[USER_RECORD]
    own = {key: text for key, text in texts.items() if key not in DESCRIBING_RECORDS}
    return {key: text for key, text in own.items() if text != LIME_DEFAULTS.get(key)}


def require_no_entries(format: str, header: Header) -> None:
    """But for those that a file of any format has by itself."""
    others = [key for key, text in header.items() if NERSC_DEFAULTS.get(key) != text]
    keys = [key for key in others if not (describes_links(key) or key.lower() == TIME_STAMP)]
    if keys:
        raise Unfit(
            f"{format} has no room for the header's {', '.join(map(repr, keys))[:200]}; leave out "
            "`header`, or use nersc or ildg"
        )
