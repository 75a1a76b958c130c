"""The first and second Lie derivatives of loop traces, summed over all links and generators.

A loop's trace changes along T_a at a link by tr(T_a D). D adds up the visits of that link: the loop
as it begins there, with the sign of the step. The Fierz identity

    sum_a tr(T_a A) tr(T_a B) = -(tr AB - tr A tr B / N) / 2
    sum_a tr(T_a A T_a B)     = -(tr A tr B - tr AB / N) / 2

then leaves only products along paths. For U(N) the terms in 1 / N are absent. Nothing here takes a
link to be unitary.
"""

import functools
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

from ..._runtime import checks, internals
from .._paths.arguments import MAX_STEPS, CheckedPath
from .._stencil import Expression, Links, Numbers, displacement, formula, overlap

_MAX_WORK = 4 * MAX_STEPS  # at which planning takes some seconds


class _Visit(NamedTuple):
    sign: int
    place: int  # the steps before the link's own first site


def _steps(loop: Sequence[Sequence[int]]) -> CheckedPath:
    return [(mu, 1 if count > 0 else -1) for mu, count in loop for _ in range(abs(count))]


def _visits(steps: CheckedPath, periods: Sequence[int]) -> dict[object, list[_Visit]]:
    """For each link. A period is zero if no two visits can differ by it."""
    found, x = defaultdict[object, list[_Visit]](list), [0] * len(periods)
    for k, (mu, sign) in enumerate(steps):
        x[mu] -= sign < 0
        site = tuple(a % period if period else a for a, period in zip(x, periods))
        found[mu, site].append(_Visit(sign, k + (sign < 0)))
        x[mu] += sign > 0
    return found


def spans(loops: list[CheckedPath], d: int) -> list[int]:
    """How far apart the sites of all loops lie in each direction."""
    lowest, highest = [0] * d, [0] * d
    for loop in loops:
        x = [0] * d
        for mu, count in loop:
            x[mu] += count
            lowest[mu], highest[mu] = min(lowest[mu], x[mu]), max(highest[mu], x[mu])
    return [b - a for a, b in zip(lowest, highest)]


@formula(
    "trace_metric(Links U, Numbers traces, list loops, list periods, int is_special, "
    "int with_imaginary) -> Numbers",
    channels=lambda U, count, loops, periods, _, both: count * (count + 1) // 2 * (1 + both),
)
def trace_metric(
    U: Links, traces: list[Numbers], loops: Any, periods: Any, is_special: int, with_imaginary: int
) -> list[Expression]:
    """The sums of d_a W_k d_a Re W_m for k <= m, each twice if k < m. `with_imaginary`, each is
    followed by that with -i Im W_m for Re W_m; without, its imaginary part means nothing.

    W are the `traces`, which are divided by N.
    """
    steps = list(map(_steps, loops))
    visits = [_visits(x, periods) for x in steps]
    turned = {
        (k, x.place): path[x.place :] + path[: x.place]
        for k, path in enumerate(steps)
        for own in visits[k].values()
        for x in own
    }
    identity, *products = U.along([[], *turned.values()])
    from_place = dict(zip(turned, products))

    @functools.cache
    def change(k: int, link: object) -> Expression:
        """D, for SU(N) without its trace."""
        own = visits[k][link]
        terms = [x.sign * from_place[k, x.place].at(displacement(steps[k][: x.place])) for x in own]
        if is_special and (net := sum(x.sign for x in own)):
            terms.append(-net * (traces[k] * identity))
        return Expression.sum(terms).shared()

    def entry(k: int, m: int, sign: int) -> Expression:
        shared = [link for link in visits[k] if link in visits[m]]
        # The overlaps with D - D^H and D + D^H belong to the real and the imaginary part.
        terms = [overlap(change(k, x), change(m, x) + sign * change(m, x).H) for x in shared]
        scale = (1 + (k < m)) / (4 * U.n**2)
        return Expression.sum([scale * x for x in terms] or [0 * overlap(identity, identity)])

    signs = (-1, 1)[: 1 + with_imaginary]
    return [entry(k, m, sign) for m in range(len(loops)) for k in range(m + 1) for sign in signs]


@formula("cut_traces(Links U, list cuts) -> Numbers", channels=lambda U, cuts: 2 * len(cuts))
def cut_traces(U: Links, cuts: Any) -> list[Expression]:
    """Those of the first parts of all cuts, times their signs, and then those of the second."""
    parts = [cut[side] for side in (1, 2) for cut in cuts]
    found = [x.at(tuple(start)) for x, (start, _) in zip(U.traces([x for _, x in parts]), parts)]
    return [cut[0] * x for cut, x in zip(cuts, found)] + found[len(cuts) :]


class Structure(NamedTuple):
    """The sum of d_a d_a W_l is W_l times factors[l], less the sum over its cuts of their signs
    times the traces of their two parts, over N. A cut is a pair of visits to one link."""

    factors: tuple[float, ...]
    cuts: tuple[Any, ...]  # (sign, part, part), where a part is (its first site, its steps)
    counts: tuple[int, ...]  # of each loop's cuts


@functools.lru_cache(maxsize=64)
def _structure(function: str, text: str, n: int, is_special: bool) -> Structure:
    loops, periods = json.loads(text)
    steps = list(map(_steps, loops))
    turned = sum(len(x) ** 2 for x in steps)
    checks.limit(function, "steps in the loops from each of their sites", turned, _MAX_WORK)
    visits, users = [_visits(x, periods) for x in steps], Counter[object]()
    for each in visits:
        users.update({link: len(own) for link, own in each.items()})
    checks.limit(
        function, "pairs of visits to a link", sum(x * x for x in users.values()), _MAX_WORK
    )
    factors, cuts, counts = [], [], []
    for path, each in zip(steps, visits):
        pairs = [pair for own in each.values() for pair in combinations(own, 2)]
        checks.limit(function, "steps in the parts of loops", len(pairs) * len(path), _MAX_WORK)
        for a, b in pairs:
            inner = displacement(path[: a.place]), tuple(path[a.place : b.place])
            outer = displacement(path[: b.place]), tuple(path[b.place :] + path[: a.place])
            cuts.append((a.sign * b.sign, inner, outer))
        returns = sum(a.sign * b.sign for a, b in pairs)
        factors.append(is_special * (len(path) / 2 + returns) / n - len(path) * n / 2)
        counts.append(len(pairs))
    return Structure(tuple(factors), tuple(cuts), tuple(counts))


@internals.constant_when_compiled
def structure(function: str, text: str, n: int, is_special: bool) -> tuple[Any, ...]:
    """`text` is the loops and the periods, as JSON."""
    return tuple(_structure(function, text, n, is_special))
