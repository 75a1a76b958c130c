"""DTensor and DistributedDataParallel, on two gloo ranks."""

import math
import re

import pytest
import samples
import torch
from catalogue import FUNCTIONS, close, real_view
from ranks import Spread, run_on_ranks

import torch_chexp as ch

pytestmark = pytest.mark.slow

# See the table of versions in docs/pytorch.md.
FROM_TORCH_2_9 = "project_group polynomials series CayleyHamilton det_and_inv eigh svd eig"
FROM_TORCH_2_9 += " spectral_map stout stout_inverse hermitian_map rectangular heat_kernel"
# These perhaps only by the catalogue's code.
FROM_TORCH_2_9 += " gauge_transform stout_coupling stout_coupling_inverse ordered_product"
FROM_TORCH_2_9 += " transport_vectors weighted_staples weighted_action loop_potential hopping"
FROM_TORCH_2_9 += " clover_dirac dirac_solve"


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


def check_out():
    U, X = samples.gaussian(2, 4, 2, 3, 3)
    spread, expected = Spread((2,), (0,)), ch.su.update(U, X)
    for place in spread, Spread((2,), (1,)), spread.replicated:
        out = place(torch.zeros_like(X))
        placements = out.placements
        assert ch.su.update(spread(U), spread(X), out=out) is out and out.placements == placements
        spread.assert_close(out, expected, placements, tolerance=0)
    given = spread(X.clone())
    spread.assert_close(ch.expm(given, out=given), ch.expm(X), "in place", tolerance=0)
    for out in X, spread(X[:2]):
        with pytest.raises(RuntimeError, match="expm: a DTensor cannot"):
            ch.expm(given, out=out)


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


CHECKED = [
    ch.logm_su,
    ch.nn.LogmSU(),
    ch.sqrtm,
    ch.inv_sqrtm,
    ch.su.project_group,
    torch.inference_mode()(ch.logm_su),
    lambda A: ch.logm_su(U=A.requires_grad_()),
]
if torch.__version__ >= "2.9":
    CHECKED += [
        ch.su.eig,
        ch.linalg.inv,
        lambda A: ch.su.spectral_map(A, torch.sin),
        lambda A: ch.power_series(A, [1.0], lowest_power=-1),
        lambda A: ch.CayleyHamilton(A).power(-1),
        torch.vmap(ch.logm_su),
    ]


def check_the_index_of_an_error():
    good = torch.eye(3, dtype=torch.complex128).repeat(3, 5, 1, 1)
    singular, large = good.clone(), good.clone()
    singular[2, 4, 0, 0], singular[2, 4, 1, 1] = -1, 0
    large[2, 4] = 1e6 * samples.gaussian(3, 3)
    exact = re.escape("index (2, 4)") + "(,| is| the) "
    cases = [*((f, singular) for f in CHECKED), (ch.log_one_link, large)]
    if torch.__version__ >= "2.9":
        cancelling = torch.where(large == good, good, -25 * good)
        cases.append((lambda A: ch.power_series(A, lambda n: 1 / math.factorial(n)), cancelling))
    for function, A in cases:
        for axis in 0, 1, None:
            given = Spread((2,), (axis,))(A)
            if axis is not None and torch.distributed.get_rank() == 0:
                function(given)
                continue
            with pytest.raises(RuntimeError, match=exact):
                function(given)
        with pytest.raises(RuntimeError, match=exact):
            function(A.clone())


def check_an_index_that_cannot_be_known():
    A = torch.eye(3, dtype=torch.complex128).repeat(4, 1, 1)
    A[1::2] *= 2
    spread, compiled = Spread((2,), (0,)), torch.compile(ch.logm_su, backend="aot_eager")
    with pytest.raises(ch.DomainError, match=r"index \(1,\) .*this rank's block"):
        compiled(spread(A))
    if torch.__version__ < "2.7":
        return  # its gloo gathers no complex tensors
    # Torch chooses how to make the matrices whole.
    with pytest.raises(ch.DomainError, match=r"index \(1,\) (is|of this rank's block)"):
        ch.logm_su(Spread((2,), (1,))(A))


def test_two_ranks():
    checks = [check_the_index_of_an_error, check_an_index_that_cannot_be_known]
    run_on_ranks(2, [check_sharding, check_out, check_data_parallel, *checks])
