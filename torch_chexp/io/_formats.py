"""The table of formats.

A format's module `recognises` a file by its start and length, and can `read` its header. For
writing, `real_for` chooses the type of the numbers or refuses the field, and `frame` makes the
bytes before and after the links, whose lengths do not depend on the checksum.
"""

import math
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from ..lattice._field import Field
from . import _lime, _milc, _nersc, _openqcd
from ._checksums import Checksum, RotatedCrcs, RotatedWords, WordSum
from ._contents import Contents
from ._orders import Chunk, OddSiteChunk


class Format(NamedTuple):
    module: ModuleType
    checksum: type[Checksum]
    chunk: type[Chunk] = Chunk
    has_plaquette: bool = False


# openQCD's comes last, as it has no mark.
FORMATS = {
    "nersc": Format(_nersc, WordSum, has_plaquette=True),
    "ildg": Format(_lime, RotatedCrcs),
    "scidac": Format(_lime, RotatedCrcs),
    "milc": Format(_milc, RotatedWords),
    "openqcd": Format(_openqcd, Checksum, OddSiteChunk, has_plaquette=True),
}


def new_checksum(contents: Contents) -> Checksum:
    order, sites = contents.storage.real[0], math.prod(contents.extents)
    return FORMATS[contents.format].checksum(order, sites, 4 * contents.storage.link_bytes)


def over_ranks(checksum: Checksum, field: Field) -> tuple[int, ...]:
    """That of the whole lattice, from each rank's."""
    if not field.split.sites:
        return checksum.result()
    own = torch.tensor(checksum.result(), dtype=torch.int64, device=field.links.device)
    places: Tensor = torch.arange(32, device=own.device)
    counts = field.split.summed(own[:, None] >> places & 1)
    totals = ((counts if checksum.is_sum else counts % 2) << places).sum(1) % 2**32
    return tuple(totals.tolist())
