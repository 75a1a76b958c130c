"""DTensor and DistributedDataParallel, on two gloo ranks."""

import pytest
import samples
import torch
from catalogue import FUNCTIONS, close, real_view
from ranks import run_on_ranks

import torch_chexp as ch

pytestmark = pytest.mark.slow

# See the table of versions in docs/pytorch.md.
FROM_TORCH_2_9 = "project_group polynomials series CayleyHamilton"
FROM_TORCH_2_9 += (
    " gauge_transform stout_coupling stout_coupling_inverse"  # by the catalogue's code
)
FROM_TORCH_2_9 += " det_and_inv eigh svd eig spectral_map stout stout_inverse"


def check_sharding():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import DTensor, Shard
    from torch.distributed.tensor.debug import CommDebugMode

    mesh = init_device_mesh("cpu", (2,))
    for f in FUNCTIONS:
        x = f.sample(24).unflatten(0, (4, 6)).requires_grad_()
        value = f.call(x)
        G = torch.randn_like(value)
        (gradient,) = torch.autograd.grad(value, x, G)
        for axis in (0, 1):
            parts = [
                y.detach().chunk(2, axis)[mesh.get_rank()].contiguous()
                for y in (x, G, value, gradient)
            ]
            given, incoming = (DTensor.from_local(y, mesh, [Shard(axis)]) for y in parts[:2])
            if f.name in FROM_TORCH_2_9.split() and torch.__version__ < "2.9":
                with pytest.raises(NotImplementedError):
                    torch.autograd.grad(f.call(given.requires_grad_()), given, incoming)
                continue
            with CommDebugMode() as communication:
                result = f.call(given.requires_grad_())
                results = result, torch.autograd.grad(result, given, incoming)[0]
            assert communication.get_total_counts() == 0, f.name
            for result, expected in zip(results, parts[2:]):
                assert result.placements == (Shard(axis),), f.name
                close(result.to_local(), expected, 1e-9)


def check_data_parallel():
    rank = torch.distributed.get_rank()
    model = ch.nn.special_unitary(torch.nn.Linear(3, 3, bias=False, dtype=torch.complex128))
    x = samples.gaussian(2, 5, 3)
    (expected,) = torch.autograd.grad(real_view(model(x)).sin().mean(), list(model.parameters()))
    if torch.__version__ < "2.9":
        with pytest.raises(RuntimeError, match="Invalid scalar type"):
            torch.nn.parallel.DistributedDataParallel(model)
        return
    parallel = torch.nn.parallel.DistributedDataParallel(model)
    real_view(parallel(x[rank])).sin().mean().backward()
    close(next(model.parameters()).grad, expected)


def test_two_ranks():
    run_on_ranks(2, [check_sharding, check_data_parallel])
