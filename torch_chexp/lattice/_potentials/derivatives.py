"""The gradient of a potential in its traces, and its Hessian at each site."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.autograd_graph import as_variable, edges_of, needs_transforms, upstream
from ..._runtime.operators import autograd
from ...linalg._parts import from_parts
from ...su._calculus.gradient import described
from .propagation import Propagation, Unsupported, chosen, entries, reads_only_real_parts
from .recording import PlainLayerNorm, Recording

NAME = "lattice.loop_potential"
Potential = Callable[[Tensor], Tensor]


class Derivatives(NamedTuple):
    gradient: Tensor
    # For the `wanted_entries`, as [*sites, entry]; or None if the potential is linear.
    hessian: Tensor | None = None
    with_imaginary: bool = True


def wanted_entries(loops: int, with_imaginary: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows and columns of the Hessian that meet the real numbers of `trace_metric`."""
    m, k = torch.tril_indices(loops, loops, device=device)
    if not with_imaginary:
        return torch.stack([k, k], 1).flatten(), torch.stack([m, m], 1).flatten()
    rows = torch.stack([k, k + loops, k + loops, k], 1)
    return rows.flatten(), torch.stack([m, m, m + loops, m + loops], 1).flatten()


def _value(potential: Potential, W: Tensor) -> Tensor:
    with PlainLayerNorm():
        value = potential(W)
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    if not is_real or value.shape not in (W.shape[:-1], (*W.shape[:-1], 1)):
        raise checks.DomainError(
            f"{NAME}: the potential returned {described(value)} for traces of shape "
            f"{tuple(W.shape)}; it must return one real number for each site, of shape "
            f"{tuple(W.shape[:-1])}"
        )
    return value


def _by_directions(
    W: Tensor, pull_back: Callable[[Tensor], Tensor], with_imaginary: bool
) -> Tensor:
    """The wanted entries, from one pass through the gradient for each direction."""
    loops = W.shape[-1]
    units = torch.eye(loops, dtype=checks.real_dtype(W), device=W.device)
    zeros = torch.zeros_like(units)
    parts = [from_parts(units, zeros), from_parts(zeros, units)][: 1 + with_imaginary]
    rows = [pull_back(part[k].expand(W.shape)) for part in parts for k in range(loops)]
    # Each row has the real and the imaginary part of a trace together.
    whole = torch.stack([torch.view_as_real(x.resolve_conj()) for x in rows], W.ndim - 1)
    a, b = wanted_entries(loops, with_imaginary, W.device)
    return chosen(whole.flatten(-2), a, b % loops * 2 + b // loops)


def _by_transforms(potential: Potential, W: Tensor, adapt: Potential | None) -> Derivatives:
    def total(W: Tensor) -> Tensor:
        if adapt is None:
            return _value(potential, W).sum()
        with Recording(W, adapt):
            return _value(potential, W).sum()

    gradient, pull_back = torch.func.vjp(torch.func.grad(total), W)[:2]
    return Derivatives(gradient, _by_directions(W, lambda x: pull_back(x)[0], True))


def _require_site_by_site(value: Tensor, W: Tensor) -> None:
    weights, count = torch.zeros_like(value, memory_format=torch.contiguous_format), value.numel()
    if not count or W.is_meta or not internals.can_read_back(W):
        return
    places = sorted({0, count // 2, count - 1})
    weights.view(-1)[places] = 1
    (found,) = torch.autograd.grad(value, W, weights, retain_graph=True, materialize_grads=True)
    sizes = found.abs().nan_to_num(0.0, 0.0).sum(-1)
    if bool((sizes * (1 - weights.view(sizes.shape))).any()):
        raise checks.DomainError(
            f"{NAME}: the potential at one site depends on the traces of another, or of another "
            "field in the batch, so its Laplacian would be wrong; let it act on the last axis "
            "alone, and list shifted loops to reach other sites"
        )


def _by_autograd(recording: Recording, value: Tensor, check: bool) -> Derivatives:
    W, is_complete = recording.traces, recording.is_complete(value)
    with_imaginary = not (is_complete and reads_only_real_parts(recording))
    ones = value.new_ones(()).expand_as(value)
    try:
        if not is_complete or torch.is_autocast_enabled("cpu" if W.is_meta else W.device.type):
            raise Unsupported
        propagation = Propagation(recording, with_imaginary)
        inputs = [W, *(step.result for step in propagation.nonlinear)]
        found = torch.autograd.grad(value, inputs, ones, create_graph=True, allow_unused=True)
        places = wanted_entries(W.shape[-1], with_imaginary, W.device)
        shares = [entries(term, *places) for term in propagation.terms(list(found[1:]))]
        hessian = sum(shares[1:], shares[0]) if shares else None
        return Derivatives(checks.or_zeros(found[0], W), hessian, with_imaginary)
    except Unsupported:
        pass
    if check:
        _require_site_by_site(value, W)
    (gradient,) = torch.autograd.grad(value, W, ones, create_graph=True, materialize_grads=True)
    ((start, _),) = edges_of([W])
    if not any(node is start for node in upstream([gradient])):
        return Derivatives(gradient)

    def pull_back(x: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, W, x, create_graph=True, materialize_grads=True)[0]

    return Derivatives(gradient, _by_directions(W, pull_back, with_imaginary), with_imaginary)


def derivatives_of(
    potential: Potential, traces: Tensor, adapt: Potential | None, check: bool
) -> Derivatives:
    """`adapt` prepares the tensors that the potential brings; see `Recording`."""
    if needs_transforms() or internals.is_transformed():
        return _by_transforms(potential, traces, adapt)
    is_recorded = torch.is_grad_enabled()
    with autograd.recording():
        W = as_variable(traces, connected=is_recorded)
        try:
            with Recording(W, adapt) as recording:
                value = _value(potential, W)
        except RuntimeError as error:
            if is_recorded or "Inference tensors" not in str(error):
                raise
            with torch.no_grad():
                return _by_transforms(potential, W.detach(), adapt)  # which can save such tensors
        if not value.requires_grad:
            return Derivatives(torch.zeros_like(traces))
        gradient, hessian, with_imaginary = _by_autograd(recording, value, check)
    leaves = (x for x in upstream([value], edges_of([W])) if hasattr(x, "variable"))
    if is_recorded and (traces.requires_grad or any(leaves)):
        return Derivatives(gradient, hessian, with_imaginary)
    return Derivatives(
        gradient.detach(), None if hessian is None else hessian.detach(), with_imaginary
    )
