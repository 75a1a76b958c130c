import math

import pytest
import samples
import scipy.stats
import torch
from catalogue import close
from references import eps

from torch_chexp import su
from torch_chexp._runtime import native
from torch_chexp.su._philox import philox

every_sampler = pytest.mark.parametrize("draw", [su.random_algebra, su.random_group])


def seeded(draw, *batch, seed=0, **options):
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
    return draw(*batch, generator=generator, **options)


def as_int64(high, low):
    return torch.tensor(((high << 32 | low) ^ 2**63) - 2**63)


@pytest.mark.parametrize(
    "counter, key, expected",
    [  # The known answers of Random123, by D. E. Shaw Research.
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_known_answers(counter, key, expected):
    words = philox(as_int64(key[1], key[0]), as_int64(counter[1], counter[0]), *counter[2:])
    assert [word.item() for word in words] == expected


@pytest.mark.parametrize("name", ["random_algebra", "random_group"])
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 16])
def test_kernels_agree_with_the_portable_path(name, n, dtype, kernels):
    count = 35 if n < 5 else 3
    like, sampler = torch.zeros(count, n, n, dtype=dtype), getattr(torch.ops.torch_chexp, name)
    key, index = torch.randint(-(2**63), 2**63 - 1, (2, count))
    with native.forced("portable"):
        expected = sampler(like, key, index)
    close(sampler(like, key, index), expected, 10 * n * eps(dtype))


@pytest.mark.large
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_random_group_has_haar_moments(n, dtype, path):
    U = su.random_group(40_000, n=n, dtype=dtype)
    samples.assert_special_unitary(U, 5)
    trace = U.diagonal(0, -2, -1).sum(-1)
    moments = [(trace, 0), (trace.abs() ** 2, 1), (trace**n, 1), (trace.abs() ** 4, 2)]
    for values, mean in [*moments, (U[:, 0, -1].abs() ** 2, 1 / n)]:
        assert abs(values.mean() - mean) < 4 * values.std() / math.sqrt(len(U))
    for entry in U[:, 0, 0].cpu(), U[:, -1, 0].cpu():
        assert scipy.stats.kstest(entry.abs() ** 2, "beta", (1, n - 1)).pvalue > 1e-4
        assert scipy.stats.kstest(entry.angle(), "uniform", (-math.pi, math.tau)).pvalue > 1e-4


@pytest.mark.large
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_random_algebra_has_independent_unit_normal_components(n, dtype, path):
    A = su.random_algebra(40_000, n=n, dtype=dtype)
    close(A, samples.traceless_antihermitian(A), 2 * eps(dtype))
    v = su.to_vector(A).double().cpu()
    assert scipy.stats.kstest(v.flatten(), "norm").pvalue > 1e-4
    assert scipy.stats.kstest(v.square().sum(1), "chi2", (n * n - 1,)).pvalue > 1e-4
    assert abs(v.pow(4).mean() - 3) < 0.1
    assert_uncorrelated(v)


def assert_uncorrelated(columns):
    for values in columns, columns.square():
        correlations = torch.corrcoef(values.T).fill_diagonal_(0)
        assert correlations.abs().max() < 5 / math.sqrt(len(values))


@pytest.mark.large
def test_elements_calls_and_seeds_are_independent():
    first, second = (su.to_vector(su.random_algebra(50_000, n=2)) for _ in range(2))
    others = [su.to_vector(seeded(su.random_algebra, 50_000, seed=k, n=2)) for k in (1, 2)]
    shifted = [first.roll(k, 0) for k in (1, 2, 4, 8, 16, 256, 4096)]
    assert_uncorrelated(torch.cat([first, second, *others, *shifted], 1).double())


@pytest.mark.large
def test_the_tails_are_those_of_a_normal_distribution():
    v = su.to_vector(su.random_algebra(500_000, n=3)).abs()
    for limit in 3, 4:
        expected = v.numel() * math.erfc(limit / math.sqrt(2))
        assert abs((v > limit).sum() - expected) < 4 * math.sqrt(expected)


@every_sampler
def test_random_matrices_follow_their_generator(draw):
    state = torch.get_rng_state()
    first, again, other = (seeded(draw, 2, 4, n=3, seed=k) for k in (1, 1, 2))
    assert first.shape == seeded(draw, (2, 4), n=3).shape == (2, 4, 3, 3)
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert draw(n=2).shape == (2, 2) and draw(3, 0, n=2).shape == (3, 0, 2, 2)


@pytest.mark.large
@every_sampler
def test_a_seed_gives_one_field_for_any_threads(draw):
    before, results = torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        torch.manual_seed(5)
        results.append(draw(101, 99, n=3))
    torch.set_num_threads(before)
    assert torch.equal(*results)


@every_sampler
def test_under_vmap(draw):
    def mapped(randomness):
        return torch.vmap(lambda x: x * draw(4, n=3), randomness=randomness)(torch.ones(2))

    assert torch.equal(*mapped("same")) and torch.ne(*mapped("different")).all()
    with pytest.raises(RuntimeError, match="randomness"):
        mapped("error")


@pytest.mark.slow
@every_sampler
def test_under_compile_every_call_draws_anew(draw):
    torch.compiler.reset()
    twice = torch.compile(lambda x: (draw(len(x), n=3), draw(len(x), n=3)), fullgraph=True)
    for count in 5, 7:
        torch.manual_seed(1)
        results = [*twice(torch.ones(count)), *twice(torch.ones(count))]
        assert torch.cat(results)[:, 0, 1].real.unique().numel() == 4 * count
        torch.manual_seed(1)
        assert torch.equal(twice(torch.ones(count))[0], results[0])
