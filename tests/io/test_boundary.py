"""The boundary in time is told from the links."""

import warnings

import pytest
import samples
import torch

import torch_chexp as ch
from torch_chexp import io

pytestmark = pytest.mark.large


def field(kind):
    U = samples.group(2, 4, 2, 6, 4, n=3).to(torch.complex64)
    if kind == "open":
        U[..., -1, 3, :, :] = 0
    elif kind == "one zero link":
        U[0, 0, 0, -1, 3] = 0
    elif kind == "schroedinger":
        U[..., 0, :3, :, :] = torch.diag(torch.tensor([1j, -1j, 1]))
    elif kind == "cold":
        U[:] = torch.eye(3)
    return U


@pytest.mark.parametrize("name", ["nersc", "ildg.gz", "milc", "openqcd"])
@pytest.mark.parametrize("kind", ["hot", "cold", "one zero link", "open", "schroedinger"])
def test_info_and_load_agree(kind, name, tmp_path):
    boundary, path = kind if kind in ("open", "schroedinger") else "periodic", tmp_path / name
    io.save(path, field(kind), format=name.removesuffix(".gz"))
    assert io.info(path)["boundary"] == boundary
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        io.load(path, boundary=boundary)
        assert not given
        io.load(path)
    assert [f'boundary="{boundary}"' in str(x.message) for x in given] == [True] * (
        kind == boundary
    )


def test_an_unknown_boundary():
    with pytest.raises(ch.DomainError, match=r"io.load: boundary is 'closed'; pass one of"):
        io.load("unread", boundary="closed")
