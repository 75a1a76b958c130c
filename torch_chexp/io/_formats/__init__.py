"""The table of formats.

A format's module `recognises` a file by its start and length, and can `read` its header. For
writing, `real_for` chooses the type of the numbers or refuses the field, and `frame` makes the
bytes before and after the links, whose lengths do not depend on the checksum. `entries` chooses
what it keeps of the user's header, or refuses that.
"""

import math
import re
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from ...lattice._fields import Lattice
from .._checksums import Checksum, RotatedCrcs, RotatedWords, WordSum
from .._contents import Contents, Source, Unfit
from .._orders import Chunk, OddSiteChunk
from . import milc, nersc, openqcd, scidac


class Format(NamedTuple):
    module: ModuleType
    checksum: type[Checksum]
    chunk: type[Chunk] = Chunk
    has_plaquette: bool = False


# openQCD's comes last, as it has no mark.
FORMATS = {
    "nersc": Format(nersc, WordSum, has_plaquette=True),
    "ildg": Format(scidac, RotatedCrcs),
    "scidac": Format(scidac, RotatedCrcs),
    "milc": Format(milc, RotatedWords),
    "openqcd": Format(openqcd, Checksum, OddSiteChunk, has_plaquette=True),
}

# What else users pass, by its first bytes.
_OTHERS = {
    rb"\Z": "it is empty, so get a new copy",
    rb"\x1f\x8b\x08": "it is compressed twice, so unpack it once",
    rb"BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "it is compressed, but not by gzip, so unpack it",
    rb"PK\x03\x04": "it is a zip archive, so unpack it, or use torch.load if torch.save wrote it",
    rb".{257}ustar": "it is a tar archive, so unpack it",
    rb"\x93NUMPY": "it is NumPy's, so use numpy.load",
    rb"\x89HDF": "it is HDF5, so read it with h5py",
    rb"version https://git-lfs": "it is a pointer of Git LFS, so run `git lfs pull`",
    rb"\s*<(?i:!doctype html|html)": "it is a web page, so download the file again",
    rb"qbd4|4dbq": "it is a field in Fermilab's format, so convert it with MILC if it holds links",
    rb"\0\0\x31\xed|\xed\x31\0\0": "it is a propagator of MILC, so pass the file of the links",
}


def read_header(source: Source) -> Contents:
    start = source.read(0, 4096)
    for format in FORMATS.values():
        if format.module.recognises(start, source.length):
            return format.module.read(source)
    remedies = (remedy for mark, remedy in _OTHERS.items() if re.match(mark, start, re.DOTALL))
    raise Unfit(
        f"its {source.length} bytes are in none of the formats {', '.join(FORMATS)}; "
        + next(remedies, "unpack or convert it")
    )


def new_checksum(contents: Contents) -> Checksum:
    order, sites = contents.storage.real[0], math.prod(contents.extents)
    return FORMATS[contents.format].checksum(order, sites, 4 * contents.storage.link_bytes)


def over_ranks(checksum: Checksum, lattice: Lattice) -> tuple[int, ...]:
    """That of the whole lattice, from each rank's."""
    if not lattice.split.sites:
        return checksum.result()
    own = torch.tensor(checksum.result(), dtype=torch.int64, device=lattice.links.tensor.device)
    places: Tensor = torch.arange(32, device=own.device)
    counts = lattice.split.summed(own[:, None] >> places & 1)
    totals = ((counts if checksum.is_sum else counts % 2) << places).sum(1) % 2**32
    return tuple(totals.tolist())
