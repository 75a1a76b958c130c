"""Hybrid Monte Carlo on SU(N) or U(N) links.

Momenta are P = sum_a p_a T_a, with energy sum p_a^2 / 2 = |P|^2, and move the links as dU/dt = P U.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.distributed.deferral import Deferral
from ...su._calculus.gradient import euclidean_gradient
from ...su._drift import make_unitary
from ...su._philox import draw_key
from ...su._random import ALGEBRA_SAMPLERS
from ...su._update import updates
from .._fields import BY_BATCH, Boundary, Lattice, fits, site_sum
from .._fields.split import WHOLE, distributed

Action = Callable[[Tensor], Tensor]

# Minimises the norm of the leading error terms (Omelyan, Mryglod and Folk).
_LAMBDA = 0.1931833275037836


class _Evaluations:
    """What may fail on one rank alone, for this rank's block. All ranks then raise: at once, or
    with a `deferral` at its end."""

    def __init__(self, lattice: Lattice, action: Action, deferral: Deferral | None) -> None:
        self._lattice, self._action, self._deferral = lattice, action, deferral

    def value(self, U: Tensor) -> Tensor:
        def zeros() -> Tensor:
            return U.real.new_zeros(self._lattice.links.batch)

        return self._evaluate("value", lambda: self._checked_action(U), zeros)

    def gradient(self, U: Tensor) -> Tensor:
        return self._evaluate(
            "gradient",
            lambda: euclidean_gradient(self._checked_action, U),
            lambda: torch.zeros_like(U),
        )

    def key(self, generator: torch.Generator | None) -> Tensor:
        function, device = self._lattice.function, self._lattice.links.tensor.device

        def drawn() -> Tensor:
            with self._together():
                return draw_key(function, device, generator)

        def stand_in() -> Tensor:
            with suppress(TypeError, RuntimeError):
                return drawn()  # which keeps the ranks' generators in step
            return torch.zeros((), dtype=torch.int64, device=device)

        return self._evaluate("key", drawn, stand_in)

    def _evaluate(
        self, kind: str, function: Callable[[], Tensor], stand_in: Callable[[], Tensor]
    ) -> Tensor:
        return self._deferral.evaluate(kind, function, stand_in) if self._deferral else function()

    def _together(self) -> AbstractContextManager[None]:
        split = WHOLE if self._deferral else self._lattice.split
        return split.together(self._lattice.function, always=True)

    def _checked_action(self, U: Tensor) -> Tensor:
        lattice = self._lattice
        with self._together():
            value = self._action(lattice.split.joined(U, lattice.layout.trailing_axes()))
            is_real = isinstance(value, Tensor) and value.is_floating_point()
            if not is_real or value.shape != lattice.batch:
                raise _no_action(lattice, value)
        if self._deferral:
            self._deferral.vote_if_given_up()
        return lattice.split.part(value, BY_BATCH, for_sites=False)


def _no_action(lattice: Lattice, value: Any) -> checks.DomainError:
    found = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else value
    return checks.DomainError(
        f"{lattice.function}: the action returned {found}; it must return a real tensor with one "
        f"value per chain, of shape {lattice.batch}"
    )


def _length(lattice: Lattice, links: Sequence[int], length: float | Tensor) -> Tensor:
    """In a shape that multiplies the momenta."""
    by_link, length = (*links, 1, 1), lattice.real("length", length)
    if length.ndim == len(by_link) and fits(length.shape, by_link):
        return lattice.split.part(length, lattice.layout.trailing_axes())
    return lattice.number("length", length)[(..., *[None] * (lattice.d + 3))]


def _kinetic_energy(P: Tensor) -> Tensor:
    """Of each link."""
    return torch.linalg.vector_norm(torch.view_as_real(P).flatten(-3), dim=-1).square()


def integrate(
    U: Tensor,
    P: Tensor,
    gradient: Callable[[Tensor], Tensor],
    length: Tensor,
    steps: int,
    keeps_trace: bool = False,
) -> tuple[Tensor, Tensor]:
    """Molecular dynamics by the second-order minimum-norm scheme, with two forces a step."""
    h, kick_and_drift = length / steps, updates(keeps_trace).kick_and_drift
    shares = 0, -1 / 4, 1 - 2 * _LAMBDA, 2 * _LAMBDA, _LAMBDA
    none, kick, middle, between, last = ((h * x).expand(*U.shape[:-2], 1, 1) for x in shares)
    U, P = kick_and_drift(U, P, U, none, last)
    for k in range(2 * steps):
        drift = last if k == 2 * steps - 1 else between if k % 2 else middle
        operands = U, P, gradient(U), kick, drift
        # An action may have kept its argument.
        if internals.may_overwrite(U, operands):
            kick_and_drift.kernel(*operands, into=(U, P))
        else:
            U, P = kick_and_drift(*operands)
        del operands  # so that the next force can take the memory of this one
    return U, P


@torch.no_grad()
def hmc_step(
    U: Tensor,
    action: Action,
    *,
    length: float | Tensor = 1.0,
    steps: int = 20,
    generator: torch.Generator | None = None,
    link_dim: int = -3,
    check: bool = True,
    boundary: str = "periodic",
    group: str = "su",
) -> tuple[Tensor, Tensor, Tensor]:
    """One trajectory and Metropolis step for each chain in the batch, sampling exp(-action(U)).

    Args:
        U: A field of unitary links, of shape (*batch, *sites, d, N, N). They keep their signs or
            phases, and zero links stay zero.
        action: A differentiable map from such a field to real values of shape (*batch).
        length: The length of the trajectory: a real number, or a tensor with one for each chain.
        steps: Its number of integration steps, each with two forces.
        generator: The source of random numbers; by default torch's.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        check: Whether any other finite link raises `DomainError`. That test synchronises with the
            host. Without it the change of energy of its chain is NaN, and the ranks of a split
            lattice share their errors only at the end.
        boundary: Pass "open" with an action that has it. The links that leave the last slice may
            then be anything, are zero for the action, and come back unchanged.
        group: "su", or "u" for U(N), whose momenta have a trace.

    Returns:
        The new field, which chains accepted, and their changes of energy. The last two have shape
        (*batch). A change that is NaN is rejected.
    """
    if torch.compiler.is_dynamo_compiling() and distributed(U):
        # Compiled code takes forces by torch.func, under which it cannot make a DTensor.
        given: dict[str, Any] = {
            "length": length,
            "steps": steps,
            "generator": generator,
            "link_dim": link_dim,
        }
        given |= {"check": check, "boundary": boundary, "group": group}
        return torch.compiler.disable(hmc_step)(U, action, **given)
    arguments: dict[str, Any] = {"length": length, "steps": steps, "check": check}
    lattice = Lattice(
        "lattice.hmc_step", U, link_dim, draws=True, group=group, boundary=boundary, **arguments
    )
    checks.count(lattice.function, "steps", steps, least=1)
    links, split = U.shape[:-2], lattice.split
    U, length = lattice.links.tensor.detach(), _length(lattice, links, length)
    ends = Boundary(lattice, boundary)
    start = lattice.unitary_links(check, ends.links()).tensor
    index = split.numbering(links, lattice.layout.trailing_axes(own=0), U.device)
    with (WHOLE if check else split).deferred(lattice.function) as deferral:
        evaluations = _Evaluations(lattice, action, deferral)
        before = evaluations.value(start)
        key = split.from_first(evaluations.key(generator))
        P = ALGEBRA_SAMPLERS[lattice.keeps_trace](U, key.expand(index.shape), index)
        proposal, final_P = integrate(
            start, P, evaluations.gradient, length, steps, lattice.keeps_trace
        )
        # Rounding would otherwise carry a long chain away from the group.
        proposal = make_unitary(proposal, check=False, function=lattice.function)
        after = evaluations.value(proposal.detach())

    kinetic = split.summed(site_sum(_kinetic_energy(final_P) - _kinetic_energy(P), lattice.d + 1))
    delta_h = (kinetic + (after - before)).to(lattice.real_dtype)
    options: dict[str, Any] = {} if generator is None else {"generator": generator}
    chance = torch.rand(lattice.batch, dtype=delta_h.dtype, device=U.device, **options)
    # The ranks might round an action differently.
    chance, delta_h = split.from_first(chance), split.from_first(delta_h, of_lattice=True)
    accepted = split.part(chance, BY_BATCH) < (-delta_h).exp()
    proposal = ends.restored(lattice.links.like(proposal)).tensor.detach()
    choice = accepted[(..., *[None] * (lattice.d + 3))], proposal, U
    is_free = internals.may_overwrite(proposal, choice[1:])
    chosen = torch.where(*choice, out=proposal) if is_free else torch.where(*choice)
    V = lattice.result(lattice.links.like(chosen))
    return V, split.joined(accepted, BY_BATCH), split.joined(delta_h, BY_BATCH)
