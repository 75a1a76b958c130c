"""The derivatives of a flow, for the steps that it took, as fixed shares of the time.

The gradient integrates once more to find those steps, keeps checkpoints on the way, and goes back
step by step. The forward mode and higher derivatives record all steps instead.

The variables of a flow are its time, c1, and its weights if it has any.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import internals
from ...linalg._products import adjoint_times, times, times_adjoint
from ...su._calculus.scheme import STAGES
from ...su._update import updates
from .._fields import Field
from .checkpoints import Checkpoints
from .force import Force
from .integration import Flow, integrate, step
from .wilson_flow import _adjoint as flow_step_adjoint


def variables_of(flow: Flow) -> list[Tensor]:
    return [flow.time, flow.c1, *([flow.weights.tensor] if flow.weights else [])]


def _with_variables(flow: Flow, variables: Sequence[Tensor]) -> Flow:
    time, c1, *weights = variables
    return flow._replace(time=time, c1=c1, weights=flow.weights and flow.weights.like(weights[0]))


def _recorded_stages(U: Field, size: Tensor, force: Force) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The links V that each begins with, their weighted staples C, and its exponent. Autograd
    records only the way from V, `size` and the force to C."""
    stages: list[tuple[Tensor, Tensor, Tensor]] = []
    V = U.tensor.clone() if U.tensor.is_inference() else U.tensor
    for weight, carry in STAGES:
        V = updates(force.keeps_trace).move(V, stages[-1][2]) if stages else V
        leaf = V.detach().requires_grad_()
        C = force.staples(U.like(leaf), size * weight).tensor
        X = times_adjoint(C.detach(), V)
        stages.append((leaf, C, X.add_(stages[-1][2], alpha=carry) if carry else X))
    return stages


class _Gradients:
    """Those in the links and the variables, on their way back through the steps.

    They are attributes so that a step can free the old gradient in the links before it ends.
    """

    def __init__(self, G: Field, flow: Flow, for_variables: bool) -> None:
        self.links, self._flow, self._for_variables = G, flow, for_variables
        self.variables = [x.new_zeros(x.shape) for x in variables_of(flow)]

    def through_step(self, U: Field, share: Tensor) -> None:
        if self._flow.rectangles or self._flow.is_weighted or self._flow.keeps_trace:
            return self._through_stages(U, share)
        size = share * self._flow.time
        self.links, in_size = flow_step_adjoint(U, size, self.links, self._for_variables)
        self.variables[0] += share * in_size

    def _through_stages(self, U: Field, share: Tensor) -> None:
        """Autograd on the whole step would hold twice as many fields."""
        time, *others = variables_of(self._flow)
        leaves = [
            x.requires_grad_(self._for_variables) for x in (share * time, *map(torch.clone, others))
        ]
        force = _with_variables(self._flow, leaves).force
        stages, carried = _recorded_stages(U, leaves[0], force), None
        for _, carry in reversed(STAGES):
            V, C, X = stages.pop()
            G, in_X = updates(force.keeps_trace).adjoint(V.detach(), X, self.links.tensor)
            self.links = U.like(G)
            carried = in_X if carried is None else in_X.add_(carried)
            del X, in_X
            G += adjoint_times(carried, C.detach())
            wanted, in_C = [V, *leaves * self._for_variables], times(carried, V.detach())
            found = list(torch.autograd.grad(C, wanted, in_C, materialize_grads=True))
            G += found.pop(0)
            carried *= carry
            for k, x in enumerate(found):
                # Torch 2.6 makes the zeros for an unused one require a gradient.
                self.variables[k] += x.detach() if k else share * x
            del V, C, wanted, in_C


def _recordable(flow: Flow) -> Flow:
    """Autograd cannot save what was made in inference mode."""
    factors = flow.link_factors
    if factors and factors.tensor.is_inference():
        flow = flow._replace(link_factors=factors.copy())
    return flow.detach()


def gradients(U: Field, G: Field, flow: Flow, for_variables: bool) -> tuple[Any, ...]:
    """Those in the variables are zero unless they are asked for."""
    if not flow.time.numel():
        return U.new(), *(x.new_empty(x.shape) for x in variables_of(flow))
    with internals.recording_in_a_kernel():
        flow = _recordable(flow)
        starts = Checkpoints(lambda V, k: step(V, shares[k] * flow.time, flow.force))
        found = _Gradients(G.detach(), flow, for_variables)
        shares = integrate(U, flow, starts)[1]
        for k, V in starts.backwards():
            found.through_step(V, shares[k])
    return found.links, *found.variables


# All derivatives are those of one function, Re <G, flow(U, variables)>, of U, G and the variables.
# Packed into a real vector for each lattice, any number of directions fits into one operand.
def packed(U: Field, G: Field, variables: Sequence[Tensor]) -> Tensor:
    parts, batch = [torch.view_as_real(x.tensor.resolve_conj()) for x in (U, G)], U.batch
    # Not flatten, which the vectorised Jacobians of torch.autograd lack.
    rows = [x.reshape(*batch, math.prod(x.shape[len(batch) :])) for x in (*parts, *variables)]
    return torch.cat(rows, len(batch))


def packed_size(U: Field, variables: Sequence[Tensor]) -> int:
    links, *others = (math.prod(x.shape[len(U.batch) :]) for x in (U.tensor, *variables))
    return 4 * links + sum(others)


def unpacked(vector: Tensor, U: Field, variables: Sequence[Tensor]) -> list[Any]:
    """Into parts like U, U again and the variables."""
    axis, start, parts = vector.ndim - 1, 0, []
    for shape in [(*U.tensor.shape, 2)] * 2 + [tuple(x.shape) for x in variables]:
        size = math.prod(shape[axis:])
        parts.append(vector.narrow(axis, start, size).reshape(shape))
        start += size
    fields = [
        torch.view_as_complex(x.clone(memory_format=torch.contiguous_format)) for x in parts[:2]
    ]
    return [*map(U.like, fields), *parts[2:]]


def derivative(U: Field, G: Field, flow: Flow, directions: Tensor) -> Tensor:
    """The packed gradient of that function's derivative along all directions[*batch, order, :]."""
    if not flow.time.numel():
        return flow.time.new_empty((*U.batch, packed_size(U, variables_of(flow))))
    shares = integrate(U, flow)[1]
    with internals.recording_in_a_kernel():
        flow = _recordable(flow)
        point = packed(U.detach(), G.detach(), variables_of(flow)).requires_grad_()
        V, G, *variables = unpacked(point, U, variables_of(flow))
        flow = _with_variables(flow, variables)
        for share in shares:
            V = step(V, share.clone() * flow.time, flow.force)
        total = (torch.view_as_real(G.tensor) * torch.view_as_real(V.tensor)).sum()
        for direction in directions.detach().unbind(-2):
            (gradient,) = torch.autograd.grad(total, point, create_graph=True)
            total = (gradient * direction.clone()).sum()
        return torch.autograd.grad(total, point)[0]
