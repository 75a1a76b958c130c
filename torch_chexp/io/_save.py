"""Writes gauge files."""

import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import warn
from ..lattice._fields import Group, Halos, Lattice
from . import _gzip
from ._checksums import Checksum
from ._contents import MAX_TEXT_BYTES, Contents, Storage, Unfit
from ._formats import FORMATS, new_checksum, over_ranks
from ._load import DTYPES, Path, naming, path_of
from ._metadata import as_texts
from ._plaquette import plaquette

_NAME = "io.save"


def _contents(lattice: Lattice, format: str, header: Mapping[str, Any] | None) -> Contents:
    if not isinstance(format, str) or format.lower() not in FORMATS:
        raise Unfit(f"format is {format!r}; pass one of {', '.join(FORMATS)}")
    format = format.lower()
    if lattice.d != 4 or lattice.batch or lattice.n < 2:
        raise Unfit(
            f"a file cannot hold the batch {lattice.batch} of lattices {lattice.extents} with N = "
            f"{lattice.n}; pass one field U[x, y, z, t, mu, N, N] with N of 2 or more"
        )
    if header is not None and not isinstance(header, Mapping):
        raise TypeError(f"{_NAME}: header is {type(header).__name__}; pass a dict of texts")
    module, precision = FORMATS[format].module, 64 if lattice.dtype == torch.complex128 else 32
    real = module.real_for(lattice.n, lattice.extents, precision)
    texts = module.entries(as_texts(header or {}))
    contents = Contents(format, lattice.extents, Storage(lattice.n, lattice.n, real), 0, texts)
    if contents.storage.precision < precision:
        warn(
            f"{_NAME}: {format} holds single precision, so the links are rounded; pass complex64 "
            "ones, or use another format"
        )
    return contents


def _measures(lattice: Lattice, contents: Contents) -> tuple[float, float]:
    """The plaquette and the mean of Re tr U / N, if the format has a use for them."""
    if not FORMATS[contents.format].has_plaquette:
        return 0.0, 0.0
    diagonals = lattice.links.tensor.detach().diagonal(0, -2, -1).real
    total = sum((x.sum(dtype=torch.float64) for x in diagonals), diagonals.new_zeros(()).double())
    trace = float(lattice.split.summed(total)) / (4 * math.prod(lattice.extents) * lattice.n)
    return plaquette(lattice, torch.complex128), trace


@contextmanager
def _together(path: str, lattice: Lattice) -> Iterator[None]:
    with lattice.split.together(_NAME, always=True), naming(_NAME, path):
        yield


@contextmanager
def _replacing(path: str, lattice: Lattice) -> Iterator[str]:
    """A new file beside `path` for all ranks to fill, which then takes its place."""
    split, target = lattice.split, os.path.realpath(path)
    token = split.from_first(torch.tensor(secrets.randbits(62), device=lattice.links.tensor.device))
    new = os.path.join(os.path.dirname(target), f".torch_chexp-{int(token):x}.tmp")
    try:
        with _together(path, lattice):
            if os.path.exists(target) and not os.path.isfile(target):
                raise Unfit("it is no regular file; pass the path of one, or a new path")
            if split.is_first():
                open(new, "xb").close()
        with _together(path, lattice):
            yield new
        with _together(path, lattice):
            if split.is_first():
                if path.lower().endswith(".gz"):
                    _gzip.pack_in_place(new)
                with suppress(FileNotFoundError):
                    shutil.copymode(target, new)
                os.replace(new, target)
    except OSError as error:
        if str(error.filename).startswith(new):
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.remove(new)


def _pieces(lattice: Lattice, contents: Contents, checksum: Checksum) -> Iterator[tuple[int, Any]]:
    """The offset and bytes of each run of this rank's links."""
    storage, kind, own = contents.storage, FORMATS[contents.format].chunk, lattice.links.detach()
    block = [(lattice.split.start(mu - 4), length) for mu, length in enumerate(own.extents)]
    U, margins = own.tensor, [0] * 4
    if kind.reads_behind and lattice.split.sites:
        halos = Halos(lattice.split.sites, [(1, 0)] * 4)
        padded = halos.padded(own)
        U, margins = padded.tensor, list(halos.box(padded).margins[::2])
    record_bytes = kind.links_per_record * storage.link_bytes
    buffer = torch.empty(0, dtype=DTYPES[storage.precision], device="cpu")
    for chunk in kind.of(contents.extents, block, storage.link_bytes):
        links = chunk.take(U, margins)
        links = buffer.resize_(links.shape).copy_(links)
        numbers = torch.view_as_real(links).numpy().reshape(-1)
        if not np.isfinite(numbers).all():
            raise Unfit("a link is not finite in the file's precision; find where that came from")
        data = numbers.astype(storage.real, copy=False).view(np.uint8).reshape(-1, record_bytes)
        for first, count in chunk.runs:
            run, data = data[:count], data[count:]
            checksum.add(first, run)
            yield contents.offset + first * record_bytes, run


def save(
    path: Path,
    U: Tensor,
    *,
    format: str,
    header: Mapping[str, Any] | None = None,
    link_dim: int = -3,
) -> None:
    """Writes a gauge file with whole matrices. It replaces `path` only once it is complete.

    Args:
        path: The file; `~` is the home folder. A name that ends in ".gz" is compressed by gzip.
        U: A finite field U[x, y, z, t, mu, N, N]. Of a DTensor, all ranks make this call and write
            their parts, for which they need one file system.
        format: "nersc", "ildg" or "scidac", which keep the precision of `U` and take any N. Or for
            N = 3 "milc", which rounds to single precision with a warning, or "openqcd", which has
            double precision and even extents.
        header: Entries of your own, or those from `info`, which returns them as text. Those that
            the format needs to describe the links are replaced. "milc" holds only "time_stamp",
            and "openqcd" none.
        link_dim: The axis of the directions, which may also stand first.

    Returns:
        None.

    Raises:
        DomainError: If the format cannot hold the field or the header.
    """
    given: dict[str, Any] = {"path": str(path), "format": format, "header": repr(header)}
    lattice = Lattice(_NAME, U, link_dim, group=Group.U, draws=True, **given)
    path = path_of(_NAME, path)
    if lattice.layout.channel_axis != -3:
        lattice = Lattice(_NAME, U.movedim(link_dim, -3), -3, group=Group.U)
    with torch.no_grad(), naming(_NAME, path):
        contents = _contents(lattice, format, header)
        frame, measures = FORMATS[contents.format].module.frame, _measures(lattice, contents)
        before, after = frame(contents, *measures)
        contents.offset, checksum = len(before), new_checksum(contents)
        if max(len(before), len(after)) > MAX_TEXT_BYTES:
            raise Unfit(f"the header exceeds {MAX_TEXT_BYTES} bytes; shorten it")
        end = contents.offset + 4 * math.prod(lattice.extents) * contents.storage.link_bytes
        with _replacing(path, lattice) as new, open(new, "r+b") as file:
            with _together(path, lattice):
                for offset, run in _pieces(lattice, contents, checksum):
                    if lattice.split.is_first(of_copies=True):
                        file.seek(offset)
                        file.write(run.data)
            contents.checksums = [over_ranks(checksum, lattice)]
            if lattice.split.is_first():
                for offset, text in zip((0, end), frame(contents, *measures)):
                    file.seek(offset)
                    file.write(text)
            file.flush()
            os.fsync(file.fileno())
