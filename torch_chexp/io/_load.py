"""Reads gauge files."""

import dataclasses
import math
import os
import stat
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks, native, warn
from .._runtime.checks import whole_number
from .._runtime.distributed import agreement, blocks
from .._runtime.distributed.collectives import lines_of
from ..lattice._fields import Lattice
from . import _gzip
from ._boundary import BOUNDARIES, objections, verdict, warn_of_boundary
from ._checksums import Checksum
from ._contents import Contents, Extents, Readable, Source, Unfit, corrupt
from ._decoding import decoded
from ._formats import new_checksum, over_ranks, read_header
from ._orders import Block, Chunk, OddSiteChunk
from ._plaquette import plaquette

Path = str | os.PathLike[str]
DTYPES = {32: torch.complex64, 64: torch.complex128}
# How far the plaquettes of two codes may differ by rounding, in each precision.
_NOISE = {32: 1e-6, 64: 1e-12}


def path_of(function: str, path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)):
        raise TypeError(f"{function}: path is {type(path).__name__}; pass a str or a pathlib.Path")
    return os.path.expanduser(os.fsdecode(path))


@contextmanager
def naming(function: str, path: str) -> Iterator[None]:
    try:
        yield
    except Unfit as cause:
        raise checks.DomainError(f"{function}: {path}: {cause}") from None


def _listed(items: Any) -> Any:
    return items.tolist() if hasattr(items, "tolist") else items


def _extents(function: str, extents: Any) -> Extents | None:
    if extents is None:
        return None
    extents = _listed(extents)
    if isinstance(extents, (Set, Mapping)) or not hasattr(extents, "__len__") or len(extents) != 4:
        raise checks.DomainError(f"{function}: extents is {extents!r}; pass (x, y, z, t)")
    return tuple(whole_number(function, "an extent", extent, least=1) for extent in extents)


@contextmanager
def _opened(
    path: str, extents: Extents | None, *, check: bool, verify: bool
) -> Iterator[tuple[Source, Contents]]:
    if not stat.S_ISREG(os.stat(path).st_mode):  # opening a pipe might never return
        raise Unfit("it is no regular file; pass the path of one")
    with open(path, "rb", buffering=0) as file:
        readable: Readable = file
        length = os.fstat(file.fileno()).st_size
        if file.read(len(_gzip.MAGIC)) == _gzip.MAGIC:
            readable = unpacked = _gzip.Unpacked(file)
            length = unpacked.length
        source = Source(readable, length, extents, check, verify)
        contents = read_header(source)
        if extents not in (None, contents.extents):
            raise Unfit(f"its lattice is {contents.extents}, not {extents}; leave out `extents`")
        yield source, contents


def _chunks(contents: Contents, block: Block) -> Iterator[Chunk]:
    given = contents.extents, block, contents.storage.link_bytes
    # The links at a block's upper faces may be stored with the next sites.
    return OddSiteChunk.of(*given, beyond=1) if contents.format == "openqcd" else Chunk.of(*given)


def _read_block(
    source: Source, contents: Contents, block: Block, dtype: torch.dtype, checksum: Checksum
) -> Tensor:
    storage, shape = contents.storage, [length for _, length in block]
    U = torch.empty(*shape, 4, storage.n, storage.n, dtype=dtype, device="cpu")
    target = torch.view_as_real(native.prepare_to_write(U)).flatten(-3).numpy()
    for chunk in _chunks(contents, block):
        record_bytes, filled = chunk.links_per_record * storage.link_bytes, 0
        data = np.empty((sum(count for _, count in chunk.runs), record_bytes), np.uint8)
        for first, count in chunk.runs:
            run, filled = data[filled : filled + count], filled + count
            source.read_into(contents.offset + first * record_bytes, run.reshape(-1).data)
            if source.verify and contents.checksums:
                checksum.add(first, run)
        with np.errstate(all="ignore"):
            links = decoded(data, storage, target.dtype)
            if source.check and not np.isfinite(links).all():
                raise Unfit("a link is not finite; get a new copy, or pass check=False to load it")
            chunk.place(target, links)
    return U


def _boundary(source: Source, contents: Contents) -> str:
    """A corner of the first and the last slice mostly tells."""
    source = dataclasses.replace(source, check=False, verify=False)
    (*space, slices), dtype = contents.extents, DTYPES[contents.storage.precision]
    for lengths in [1, 1, 1], space:
        corners = ([*((0, x) for x in lengths), (t, 1)] for t in (0, slices - 1))
        ends = (_read_block(source, contents, x, dtype, new_checksum(contents)) for x in corners)
        if (found := verdict(objections(*ends))) == "periodic":
            break
    return found


def _noise(lattice: Lattice, precision: int) -> float:
    """A code that works in single precision may write double, and links need not be unitary."""
    rows = lattice.links.tensor.reshape(-1, lattice.n)[:128]
    norms = torch.linalg.vector_norm(rows, dim=-1).double()
    defects = (norms - 1).abs()
    most_are_rough = ((defects > 1e-10) & (defects < 1e-5)).sum() > len(norms) // 2
    rough = lattice.split.summed(most_are_rough.long())
    typical = float(norms.median().clamp(min=1) ** 4) if len(norms) else math.inf
    return typical * _NOISE[32 if rough or lattice.dtype == torch.complex64 else precision]


def _why_plaquettes_differ(contents: Contents) -> str:
    if contents.format == "openqcd":
        return (
            "it has Schroedinger functional boundaries, which need check=False, or DDalphaAMG's "
            "layout, which cannot be read, or else it is damaged"
        )
    if contents.checksums:
        return (
            "the checksum holds, so check the extents and the plaquette in the header, or pass "
            "check=False"
        )
    return "the links are damaged, or the header is wrong, for which pass check=False"


def _verify(path: str, lattice: Lattice, contents: Contents, checksum: Checksum) -> None:
    if contents.checksums and (found := over_ranks(checksum, lattice)) not in contents.checksums:
        ours, stated = (" ".join(f"{x:08x}" for x in xs) for xs in (found, contents.checksums[0]))
        if contents.owns_checksum:
            raise corrupt(f"its checksum is {stated}, but that of its links is {ours}")
        warn(
            f"{lattice.function}: {path}: the checksum {stated} seems to be another field's, but "
            "fits none in the file, so the links are not verified; get a new copy"
        )
    if contents.plaquette:
        value = plaquette(lattice, lattice.dtype)
        noise = _noise(lattice, contents.storage.precision)
        if not abs(value - contents.plaquette.value) <= contents.plaquette.rounding + noise:
            raise Unfit(
                f"its header gives the plaquette {contents.plaquette.value:.14g}, but its links "
                f"give {value:.14g}; {_why_plaquettes_differ(contents)}"
            )


def _site_axes(function: str, mesh: Any, placements: Any) -> blocks.Axes:
    if mesh is None and placements is None:
        return ()
    if hasattr(mesh, "get_coordinate") and isinstance(placements, (list, tuple)):
        axes = blocks.axes_of(placements, 7)
        is_copy = [getattr(x, "is_replicate", bool)() for x in placements]
        fits = all(copy or (x is not None and x < -3) for x, copy in zip(axes, is_copy))
        if (
            fits
            and len(axes) == mesh.ndim
            and all(-7 <= getattr(x, "dim", 0) < 7 for x in placements)
        ):
            return axes
    raise checks.DomainError(
        f"{function}: placements is {placements!r}; pass a DeviceMesh as `mesh`, and for each of "
        "its dimensions Replicate() or a Shard of the axes 0 to 3"
    )


def load(
    path: Path,
    *,
    extents: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | int | None = None,
    check: bool = True,
    mesh: Any = None,
    placements: Sequence[Any] | None = None,
    boundary: str | None = None,
) -> Tensor:
    """Reads a NERSC, ILDG, SciDAC, MILC or openQCD file, whatever its name, also from gzip.

    The links are as stored: nothing is made unitary again.

    Args:
        path: The file; `~` is the home folder.
        extents: (x, y, z, t), for a file that does not state them.
        dtype: torch.complex64 or torch.complex128; by default the file's precision.
        device: Where the result goes; by default torch's, or that of `mesh`.
        check: Whether to verify the checksum and the plaquette, where the file has them, and that
            the links are finite.
        mesh: A DeviceMesh, all of whose ranks make this call. Each reads only its part.
        placements: For each dimension of `mesh`, a Shard of a site axis or Replicate.
        boundary: The one that you expect, as `info` names it. Any other gives a warning, unless it
            is periodic.

    Returns:
        The field U[x, y, z, t, mu, N, N] with mu = x, y, z, t. With `mesh`, a DTensor.

    Raises:
        DomainError: If the file is truncated, corrupt or of another kind.
    """
    function, placements, check = "io.load", _listed(placements), bool(check)
    if hasattr(mesh, "get_coordinate"):
        if not lines_of(mesh):
            raise checks.DomainError(f"{function}: this rank is outside `mesh`; skip the call here")
        given = {"extents": extents, "dtype": dtype, "check": check, "placements": str(placements)}
        agreement.agree_on_call(function, mesh, given)
    axes, sizes = _site_axes(function, mesh, placements), _extents(function, extents)
    if dtype not in (None, *DTYPES.values()):
        raise TypeError(f"{function}: dtype is {dtype}; pass torch.complex64 or torch.complex128")
    if boundary is not None and boundary not in BOUNDARIES:
        raise checks.DomainError(f"{function}: boundary is {boundary!r}; pass one of {BOUNDARIES}")
    with agreement.together(function, mesh):
        path = path_of(function, path)
        if device is None:
            device = torch.get_default_device() if mesh is None else mesh.device_type
        device = torch.device(device)
        if mesh is not None and device.type != mesh.device_type:
            raise checks.DomainError(f"{function}: `mesh` is not on {device}; leave out `device`")
        opened = _opened(path, sizes, check=check, verify=check)
        with naming(function, path), opened as (source, contents):
            n, checksum = contents.storage.n, new_checksum(contents)
            shape = *contents.extents, 4, n, n
            block = blocks.own_block(shape, [] if mesh is None else lines_of(mesh), axes)[:4]
            dtype = dtype or DTYPES[contents.storage.precision]
            U = _read_block(source, contents, block, dtype, checksum)
            U = U if mesh is None else blocks.joined(U.to(device), mesh, axes, shape)
    with agreement.together(function, mesh), naming(function, path):
        lattice = Lattice(function, U, -3, draws=True, file=repr(contents))
        if check:
            _verify(path, lattice, contents, checksum)
        warn_of_boundary(path, lattice, boundary)
    return U.to(device) if mesh is None else U


def info(path: Path, *, extents: Sequence[int] | None = None) -> dict[str, Any]:
    """Describes a gauge file by its header and the links at the ends of time, without verifying it.

    A gzip file is read to its end, since nothing else tells its length.

    Args:
        path: The file; `~` is the home folder.
        extents: (x, y, z, t), for a file that does not state them.

    Returns:
        A dict of `format` ("nersc", "ildg", "scidac", "milc" or "openqcd"), `extents`
        (x, y, z, t), `N`, `precision` (32 or 64), `boundary` ("periodic", "open", or "schroedinger"
        for the Schroedinger functional) and `header`, a dict of texts.

    Raises:
        DomainError: If the header is corrupt or of another kind, or does not fit the file's length.
    """
    function = "io.info"
    path, sizes = path_of(function, path), _extents(function, extents)
    with naming(function, path), _opened(path, sizes, check=True, verify=False) as opened:
        source, contents = opened
        return {
            "format": contents.format,
            "extents": contents.extents,
            "N": contents.storage.n,
            "precision": contents.storage.precision,
            "boundary": _boundary(source, contents),
            "header": contents.header,
        }
