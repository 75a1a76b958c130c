"""Exported programs store these texts. Add to the list; never change an entry."""

import plain_boundaries
import plain_lattice
import plain_paths as plain
import pytest
import samples
import torch
from catalogue import close

from torch_chexp.lattice._stencil import plans

PATH, LOOP = [(0, 1), (1, -2)], plain.rectangle(0, 1, 1, 1)
# Programs store the stages of these. Later ones also take the results of the calls before them.
WITH_CALLS = {"clover", "stout_step", "hex_step", "nhyp_step"}


def total(values):
    return values.sum().reshape(1, 1, 1)


def deficits(U):
    sums = [plain.gauge_action(U, 2, c1) for c1 in (0, 1 / 8)]
    return torch.stack([sums[0], 8 * sums[1]]).reshape(1, 2, 1)


def site_deficits(U):
    """A rectangle belongs to the link across its middle."""
    planes = [(mu, nu) for mu in range(4) for nu in range(4) if mu != nu]
    squares = [plain.rectangle(mu, 1, nu, 1) for mu, nu in planes if mu < nu]
    long = [[(nu, 1), (mu, 1), (nu, -2), (mu, -1), (nu, 1)] for mu, nu in planes]
    sums = [(2 - 2 * plain.loop_traces(U, loops).real).sum(-1) for loops in (squares, long)]
    return torch.stack(sums, -1)[..., None, None]


def rectangle_terms(U):
    """Of those whose short side lies along the last direction, whose long side does, and others."""
    kinds = [[], [], []]
    for mu, nu in ((mu, nu) for mu in range(4) for nu in range(4) if mu != nu):
        loop = [(nu, 1), (mu, 1), (nu, -2), (mu, -1), (nu, 1)]
        kinds[0 if mu == 3 else 1 if nu == 3 else 2].append(loop)
    sums = [(2 - 2 * plain.loop_traces(U, loops).real).sum(-1) for loops in kinds]
    return torch.stack(sums, -1)[..., None, None]


def staples(U):
    return torch.func.grad(lambda U: plain.gauge_action(U, -2, 1 / 4))(U)


def inner_level(U):
    """Link mu has the staples of its last other direction first."""
    ups = [[(nu, 1), (mu, 1), (nu, -1)] for mu in range(4) for nu in (3, 2, 1, 0) if nu != mu]
    downs = [[(mu, steps if k == 1 else -steps) for k, (mu, steps) in enumerate(x)] for x in ups]
    return plain.path_products(U, ups) + plain.path_products(U, downs)


def cases(U, W, w):
    def numbers(*values):
        return torch.tensor(values, dtype=U.dtype)[None, :, None]

    g, pair = W[..., :1, :, :], numbers(-1, 1 / 4)
    yield '["sums",[[[[0,1],[1,-2]]]],0.5]', (U,), plain.path_products(U, [PATH]) / 2
    weighted = plain.path_products(U, [PATH]) * g[..., :1, :1]
    yield '["weighted_sums",[[[[0,1],[1,-2]]]]]', (U, g[..., :1, :1]), weighted
    loop = "[[0,1],[1,1],[0,-1],[1,-1]]"
    yield f'["traces",[{loop}]]', (U,), plain.loop_traces(U, [LOOP])[..., None, None]
    yield f'["totals",[[{loop}]]]', (U,), total(2 * plain.trace(U, LOOP))
    yield '["winding",3]', (U,), total(2 * plain.trace(U, [(3, 3)]))
    yield '["deficits"]', (U,), deficits(U)
    yield '["site_deficits"]', (U,), site_deficits(U)
    yield '["deficits_and_staples"]', (U, pair), deficits(U)
    yield '["staples"]', (U, numbers(*[2] * 16)), 2 * plain_lattice.staples(U)
    yield '["improved_staples"]', (U, pair), staples(U)
    yield '["transport",[[[0,1],[1,-2]]]]', (U, W), plain.transport(U, W, [PATH])
    yield '["convolution",[[[0,1],[1,-2]]]]', (U, W, w), plain.transport(U, W, [PATH], w)
    yield '["bilinear"]', (g, W, w), plain.bilinear(g, W, w)
    yield '["gauge_transform"]', (U, g), plain.gauge_transform(U, g[..., 0, :, :])
    yield '["hex",0]', (U.repeat_interleave(3, -3), numbers(2)), 2 * plain_lattice.staples(U)
    yield '["nhyp",2]', (U, numbers(1, 2), U), inner_level(U) + 2 * U.repeat_interleave(3, -3)
    psi = W[..., :1]
    moved, mixed = (
        plain.transport_vectors(U, psi[..., 0], [PATH], x)[..., None] for x in (None, w)
    )
    yield '["vector_transport",[[[0,1],[1,-2]]]]', (U, psi), moved
    yield '["vector_convolution",[[[0,1],[1,-2]]]]', (U, psi, w), mixed
    yield '["plaquettes"]', (U,), deficits(U)[:, :1]
    yield '["clover_with_trace"]', (U,), plain.field_strength(U, traceless=False)
    yield '["clover_square",0]', (W,), total(W.abs().square())
    planes = [plain.rectangle(mu, 1, nu, 1) for mu in range(4) for nu in range(mu + 1, 4)]
    terms = (2 - 2 * plain.loop_traces(U, planes).real)[..., None, None]
    yield '["plaquette_terms"]', (U,), terms
    yield '["loop_terms"]', (U,), torch.cat([terms, rectangle_terms(U)], -3)
    first = plain_boundaries.staples(U, terms[..., 0, 0])[..., :1, :, :]
    group = "[[0,1,1],[0,1,-1],[0,2,1],[0,2,-1],[0,3,1],[0,3,-1]]"
    yield f'["weighted_staples",[{group}]]', (U, terms + 0j), first
    divergence = sum(W[..., mu, None, :, :] - W[..., mu, None, :, :].roll(1, mu) for mu in (0, 1))
    yield '["divergence"]', (W,), divergence
    sums = plain.path_products(U, [PATH]) * w[..., :1, None].squeeze(1)
    yield '["weighted_paths",[[[0,1],[1,-2]]]]', (U, w[..., :1]), sums
    traces = plain.loop_traces(U, [LOOP])[..., None, None]
    cut = f"[-1,[[1,0,0,0],{loop}],[[0,0,0,0],[]]]"
    yield f'["cut_traces",[{cut}]]', (U,), torch.cat([-2 * traces.roll(-1, 0), 2 + 0 * traces], -3)
    T = plain.product(U, LOOP)  # on each of its links, the traceless part has this norm
    squares = (T - traces[..., 0, :, :] * torch.eye(2)).abs().square().sum((-2, -1))
    yield (
        f'["trace_metric",[{loop}],[0,0,0,0],1,0]',
        (U, traces),
        squares[..., None, None, None] / 2,
    )
    yield '["deficits"]|["by_site"]', (U,), site_deficits(U)
    yield '["bilinear"]|["tangent", 1]', (g, W, w, 2 * W), 2 * plain.bilinear(g, W, w)
    gradient = plain.bilinear(g.mH, W, w.permute(2, 1, 0).conj())
    yield '["bilinear"]|["gradient", 0, [1]]', (g, W, w, W), gradient


@pytest.mark.large
def test_stored_plans_keep_their_meaning():
    U, W = samples.group(2, 3, 1, 3, 4, n=2), samples.gaussian(2, 3, 1, 3, 2, 2, 2)
    texts = []
    for text, inputs, expected in cases(U, W, samples.gaussian(2, 1, 2)):
        result = torch.ops.torch_chexp.path_sums(*(inputs * 5)[:5], text, 4, -3)[0]
        close(result if expected.is_complex() else result.real, expected)
        texts.append(text.split('"')[1])
    assert set(texts) == set(plans.FORMULAS) - WITH_CALLS


@pytest.mark.large
def test_stored_stages_keep_their_meaning():
    U, V = samples.group(2, 3, 1, 3, 4, n=2), samples.gaussian(2, 3, 1, 3, 12, 2, 2)
    w, thrice = torch.arange(1, 17).to(U)[None, :, None], U.repeat_interleave(3, -3)

    def run(text, *inputs):
        return torch.ops.torch_chexp.path_sums(*(inputs * 5)[:5], text, 4, -3)[0]

    Q = run('["clover"]|["stage", [], [0, 0], 6]', U)
    close((Q - Q.mH) / 2, plain.field_strength(U, traceless=False))
    C = run('["stout_step"]|["stage", [], [0, 0], 4]', U, torch.ones_like(w))
    close(C, plain_lattice.staples(U))
    close(run('["hex_step"]|["stage", [], [0, 0], 12]', U, w[:, :3]), 3 * inner_level(U))
    close(run('["hex_step"]|["stage", [], [0, 1], 12]', U, w[:, :3]), thrice)
    M = run('["nhyp_step"]|["stage", [], [0, 0], 12]', U, w[:, :6])
    close(M, 3 * inner_level(U) + 6 * thrice)
    for level, stage in (1, "[0], [1, 0], 12"), (0, "[1], [2, 0], 4"):
        found = run(f'["hex_step"]|["stage", {stage}]', U, w[:, :3], V)
        close(found, run(f'["hex",{level}]', V, w[:, level, None]))
