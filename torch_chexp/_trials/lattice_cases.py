"""The trials of the kernels on a lattice. Fields are [*sites, mu, N, N]."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._runtime.native import Sites
from ..lattice._fields import Kind, plane_count
from ..lattice._stencil import plans, programmed
from ..lattice._stencil.schedule import FIRST_OUTPUT
from .case import Case, Cases, case, like, trial_of
from .samples import Array, Samples, adjoint


def _field(s: Samples, *, even: bool = False) -> Array:
    """One extent is above two, where the two neighbours of a site differ."""
    if s.variant.is_in_registers:
        extents: tuple[int, ...] = (6, 2, 4, 2) if even else (4, 3, 2, 3)
    else:
        extents = (4, 2) if even else (3, 1, 1, 2)
    return s.unitary(*extents, len(extents))


def _case(s: Samples, U: Array, sites: Sites = Sites.ALL, /, **named: Any) -> Case:
    return case(s, links=U, own_axes=3, lattice=(U.ndim - 3, sites, 0, None, ()), **named)


def _everywhere(U: Array, x: Array | float) -> Array:
    return np.broadcast_to(x, (*U.shape[:-3], *np.shape(x)))


def _weights(s: Samples, U: Array, size: float = 1) -> Array:
    return _everywhere(U, s.real(U.shape[-3], U.shape[-3]) * size)


def _plaquette_weights(s: Samples, U: Array) -> Array:
    return s.real(*U.shape[:-3], plane_count(U.shape[-3]))


def _by_site(U: Array) -> Array:
    return like(U[..., 0, 0, 0].real)


@trial_of("staples")
def _staples(s: Samples) -> Cases:
    U = _field(s)
    for w, by_plaquette in (_weights(s, U), False), (_plaquette_weights(s, U), True):
        results = {"out_staples": like(U), "out_deficit": _by_site(U)}
        yield _case(s, U, weights=w, by_plaquette=by_plaquette, factor=0.6, **results)


@trial_of("staples_adjoint")
def _staples_adjoint(s: Samples) -> Cases:
    w = _weights(s, U := _field(s))
    yield _case(s, U, weights=w, gradient=s.like(U), addend=s.like(U), out_gradient=like(U))


@trial_of("staple_overlaps")
def _staple_overlaps(s: Samples) -> Cases:
    U = _field(s)
    yield _case(s, U, gradient=s.like(U), out_overlaps=like(_weights(s, U)))


@trial_of("plaquette_deficit")
def _plaquettes(s: Samples) -> Cases:
    U = _field(s)
    for w in None, _plaquette_weights(s, U):
        yield _case(s, U, factor=_everywhere(U, 0.6), weights=w, out_deficit=_by_site(U))


@trial_of("smearing_step")
def _smearing(s: Samples) -> Cases:
    U = _field(s)
    X = s.like(U).real
    stage = {"exponent": X, "carry": -0.8, "factor": 0.7, "out_exponent": like(X)}
    yield _case(s, U, weights=_weights(s, U, 0.05), **stage, out_links=like(U), out_staples=like(U))
    tables = {"weights": _plaquette_weights(s, U), "factor": 1.5 * s.real(*U.shape[:-2], 1)}
    yield _case(
        s, U, **tables, by_plaquette=True, out_links=like(U), removes_drift=True, condition=16
    )


@trial_of("smearing_step_adjoint")
def _smearing_adjoint(s: Samples) -> Cases:
    U = _field(s)
    both = {"gradient": s.like(U), "out_gradient": like(U), "out_staple_gradient": like(U)}
    X, dX = s.like(U).real, s.like(U).real
    stage = {
        "exponent": X,
        "carry": -0.8,
        "exponent_gradient": dX,
        "out_exponent_gradient": like(X),
    }
    yield _case(s, U, weights=_weights(s, U, 0.05), factor=0.7, **stage, **both)
    yield _case(s, U, weights=1.0, factor=1.0, staples=12 * s.like(U), **both, condition=16)


@trial_of("copy_field")
def _copy(s: Samples) -> Cases:
    U = _field(s, even=True)[..., :2, :, :]
    yield _case(s, U, Sites.PAIRED, out_links=like(U))


@trial_of("overlap_sums")
def _overlap_sums(s: Samples) -> Cases:
    """Two lattices, with two by two tiles that each take two warps."""

    def for_threads(x: Array) -> Array:
        return np.broadcast_to(x[:, None], (2, 4 * 64, *x.shape[1:]))

    a, b, sums = s.numbers(2, 5, 7, 30), s.numbers(2, 6, 7, 30), like(s.numbers(2, 30, 3, 13))
    yield case(s, a=for_threads(a), b=for_threads(b), out_sums=for_threads(sums), own_axes=3)


@trial_of("clover")
def _clover(s: Samples) -> Cases:
    U = _field(s)
    for dual in 0, 1:
        F = like(s.gaussian(*U.shape[:-3], 6))
        energy = _by_site(U) if dual else None
        yield _case(s, U, out_strength=F, out_square=_by_site(U), out_energy=energy, dual=dual)


@trial_of("clover_adjoint")
def _clover_adjoint(s: Samples) -> Cases:
    U = _field(s)
    F, weight = s.gaussian(*U.shape[:-3], 6), _everywhere(U, 0.7)
    for dual in 0, 1:
        yield _case(s, U, algebra=F - adjoint(F), weight=weight, out_gradient=like(U), dual=dual)


def _at(parity: int, channel: int, field: Array) -> Sequence[Array]:
    is_due = np.indices(field.shape[:-3]).sum(0) % 2 == parity
    return [np.where(is_due[..., None, None], field[..., channel, :, :], 0)]


def _squares_at(parity: int, channel: int, field: Array) -> Sequence[Array]:
    return [adjoint(x) @ x for x in _at(parity, channel, field)]


@trial_of("heatbath")
def _heatbath(s: Samples) -> Cases:
    """Each of the N^2 / 2 subgroups magnifies the rounding errors of those before, unless the
    field is smooth and stays so."""
    U = _field(s, even=True)
    if s.n > 4:
        Q, R = np.linalg.qr(s.identity + 0.3 * s.like(U))
        U = Q * np.sign(R.diagonal(0, -2, -1).real)[..., None, :]
    key, index = s.keys(2, *U.shape[:-3])
    # Weak and strong couplings have a sampler each.
    for beta, mu, reflects, parity in (0.3, 0, 0, 0), (9.0 * s.n**2, 1, 0, 1), (1.0, 1, 1, 0):
        named = {"beta": _everywhere(U, beta), "key": key, "index": index, "out_links": like(U)}
        meaning = partial(_squares_at if beta < 1 and s.n > 10 else _at, parity, mu)
        named |= {"direction": mu, "reflects": reflects, "meaning": meaning, "condition": 4 * s.n}
        named["keeps_trace"] = bool(mu)
        if reflects:
            named["weights"] = 1 + np.tanh(_plaquette_weights(s, U)) / 4
        yield _case(s, U, (Sites.EVEN, Sites.ODD)[parity], **named)


def _components(s: Samples, U: Array) -> Array:
    """For N = 1 there are none, and the one in their place is not used."""
    return s.real(*U.shape[:-3], max(s.n**2 - 1, 1))


@trial_of("gauge_divergence")
def _gauge_divergence(s: Samples) -> Cases:
    U = _field(s)
    g, X = s.unitary(*U.shape[:-3], 1), _components(s, U)
    results: dict[str, Any] = {
        "out_divergence": like(X),
        "out_terms": like(s.real(*U.shape[:-3], 3)),
    }
    if s.n == 1:
        results["meaning"] = lambda _, terms: [terms]
    yield _case(s, U, rotation=g, search=X, **results)


@trial_of("gauge_step")
def _gauge_step(s: Samples) -> Cases:
    g = _field(s)[..., :1, :, :]
    X, length = _components(s, g), s.real(*g.shape[:-3]).clip(0)
    for scale in 0.1, 1, 12:
        named = {"search": X, "length": scale * length, "condition": 8 * max(scale, 1)}
        yield _case(s, g, **named, out_rotation=like(g))


_PATHS = "[[],[[1,-1]],[[0,1],[1,1],[0,-1]]]"
# With the sizes of their inputs. Between them they hold every operation.
_PLANS = {
    f'["convolution",{_PATHS}]': ((2,), (2,), (2, 3, 2)),
    '["bilinear"]|["gradient",0,[0,1,2]]': ((2,), (2,), (2, 2, 2), (2,)),
    '["deficits"]|["by_site"]': ((2,),),
    f'["vector_convolution",{_PATHS}]|["gradient",0,[0,1,2]]': ((2,), (2,), (1, 3, 2), (1,)),
    f'["sums",[{_PATHS}],0.5]': ((2,),),
}


@trial_of("path_sums")
def _paths(s: Samples) -> Cases:
    extents = (12, 6) if s.variant.is_in_registers else (4, 2)

    def operand(kind: Kind, sizes: tuple[int, ...]) -> Array:
        if kind is Kind.MATRICES:
            return s.unitary(*extents, *sizes)
        if kind is Kind.VECTORS:
            return s.numbers(*extents, *sizes, s.n, 1)
        numbers = s.numbers(int(np.prod(sizes)), 1, 1)
        return np.broadcast_to(numbers, (*extents, *numbers.shape))

    for text, sizes in _PLANS.items():
        plan, ((program,), _) = plans.read(text), programmed.programs(text, sizes, extents, s.n)
        operands = dict(enumerate(map(operand, plan.inputs, sizes)))
        results = map(operand, plan.outputs, plan.output_sizes(list(sizes)))
        operands |= {k: np.zeros(x.shape, x.dtype) for k, x in enumerate(results, FIRST_OUTPUT)}
        inputs, outputs = (tuple(operands[k] for k in x) for x in (program.inputs, program.outputs))
        lattice = 2, Sites.ALL, 0, program.code, ()
        yield Case(inputs, outputs, own_axes=3, lattice=lattice, slots=program.slots)
    lattice, meaning = (2, Sites.ODD, 0, program.code, ()), partial(_at, 1, 0)
    yield Case(inputs, outputs, own_axes=3, lattice=lattice, slots=program.slots, meaning=meaning)
