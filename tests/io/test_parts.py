"""Each rank reads and writes its own part of a file."""

import gzip
import os
from unittest import mock

import gauge_files as files
import numpy as np
import pytest
import samples
import torch
from ranks import Spread, messages, run_on_ranks
from torch.distributed.tensor import Shard

import torch_chexp as ch
from torch_chexp.io._contents import Source

pytestmark = pytest.mark.slow

WRITERS = {name: files.WRITERS[name] for name in ("nersc", "ildg", "milc", "openqcd")}


def check_parts(folder, U):
    for sizes, axes in ((2, 2), (0, 3)), ((4,), (2,)), ((2, 2), (None, 1)), ((2, 2), (3, 3)):
        spread = Spread(sizes, axes)
        where = {"mesh": spread.mesh, "placements": spread.placements}
        for format in WRITERS:
            spy = mock.patch.object(
                Source, "read_into", autospec=True, side_effect=Source.read_into
            )
            with spy as reads, messages() as log:
                found = ch.io.load(folder / format, **where)
            assert {kind for kind, _ in log} <= {"all_to_all_single", "all_reduce"}
            assert found.placements == spread.placements
            spread.assert_close(found, U.to(found.dtype), format, tolerance=0)
            read = sum(len(call.args[2]) for call in reads.call_args_list)
            # In openQCD's, a block's last links are stored with the next sites.
            assert read <= found.to_local().nbytes * (2 if format == "openqcd" else 1), format
            ch.io.save(folder / "saved", found, format=format)
            assert torch.equal(ch.io.load(folder / "saved"), U.to(found.dtype)), (spread, format)


def check_gzip(folder, U):
    spread = Spread((2, 2), (0, 2))
    where = {"mesh": spread.mesh, "placements": np.array(spread.placements)}
    for format in WRITERS:
        found = ch.io.load(folder / f"{format}.gz", extents=np.array(U.shape[:4]), **where)
        spread.assert_close(found, U.to(found.dtype), format, tolerance=0)
    ch.io.save(folder / "saved.gz", found, format="openqcd")
    assert gzip.decompress((folder / "saved.gz").read_bytes())[24:] == files.openqcd(U)[24:]


def check_errors(folder, U):
    spread, rank = Spread((2, 2), (0, 3)), torch.distributed.get_rank()
    where = {"mesh": spread.mesh, "placements": spread.placements}
    spoilt = U.clone()
    spoilt[0, 0, 0, 0] = torch.inf
    for call, error, message in [
        (lambda: ch.io.load(folder / "changed", **where), ch.DomainError, "changed: its checksum"),
        (lambda: ch.io.load(folder / ("x" if rank == 2 else "milc"), **where), OSError, "No such"),
        (
            lambda: ch.io.load(folder / ("ildg" if rank else "milc"), **where),
            ch.DomainError,
            "differs",
        ),
        (lambda: ch.io.load(folder / "milc", **where, check=rank > 0), ch.DomainError, "differs"),
        (
            lambda: ch.io.load(folder / "milc", mesh=spread.mesh, placements=[Shard(0), Shard(4)]),
            ch.DomainError,
            "axes 0 to 3",
        ),
        (
            lambda: ch.io.save(folder / "x", spread(spoilt), format="ildg"),
            ch.DomainError,
            "x: a link",
        ),
        (lambda: ch.io.save(folder / "x" / "y", spread(U), format="ildg"), OSError, "No such"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_four_ranks(tmp_path):
    U = samples.group(6, 4, 6, 10, 4, n=3).contiguous()
    for format, write in WRITERS.items():
        (tmp_path / format).write_bytes(data := write(U))
        (tmp_path / f"{format}.gz").write_bytes(gzip.compress(data + b"\n"))
    changed = bytearray(files.milc(U))
    changed[-4] ^= 1
    (tmp_path / "changed").write_bytes(changed)
    run_on_ranks(4, [check_parts, check_gzip, check_errors], tmp_path, U)
    packed = [f"{name}.gz" for name in (*WRITERS, "saved")]
    assert sorted(os.listdir(tmp_path)) == sorted([*WRITERS, *packed, "changed", "saved"])
