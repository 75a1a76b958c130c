"""The gradient of an integration in bounded memory: the adjoint of the steps that were taken.

Integrating the links backwards would need no checkpoints, but is unstable wherever the flow
contracts, and its gradient would be wrong without a sign of that.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals
from .checkpoints import Checkpoints
from .dependence import Watched, ending_at
from .scheme import NAME, Equation, VectorField, added


class _Replay:
    """f as it was in the forward pass: under its autocast, and with the tensors that a module then
    had, which `functional_call` has since taken back."""

    def __init__(self, f: VectorField, device: torch.device) -> None:
        self._f, self._tensors, kind = f, self._tensors_of(f), device.type
        is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._autocast = (kind, torch.get_autocast_dtype(kind)) if is_on else None

    @staticmethod
    def _tensors_of(f: VectorField) -> dict[str, Tensor]:
        if not isinstance(f, torch.nn.Module):
            return {}
        return dict(f.named_parameters()) | dict(f.named_buffers())

    def function(self) -> VectorField:
        now, f = self._tensors_of(self._f), self._f
        swapped = {name: x for name, x in self._tensors.items() if now.get(name) is not x}

        def call(*args: Tensor) -> Any:
            return torch.func.functional_call(f, swapped, args) if swapped else f(*args)  # type: ignore[arg-type]

        return torch.autocast(*self._autocast)(call) if self._autocast else call


def _gradients(
    results: Sequence[Tensor | None],
    incoming: Sequence[Tensor | None],
    inputs: list[Tensor],
    **options: bool,
) -> list[Tensor | None]:
    pairs = [(y, g) for y, g in zip(results, incoming) if not (y is None or g is None)]
    pairs = [(y, g) for y, g in pairs if y.requires_grad]
    wanted = [x for x in inputs if x.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    outputs, weights = zip(*pairs)
    found = iter(torch.autograd.grad(outputs, wanted, weights, allow_unused=True, **options))
    return [next(found) if x.requires_grad else None for x in inputs]


def _square(x: Tensor) -> Tensor:
    """Of the norm of its finite part."""
    parts = torch.view_as_real(x.detach().resolve_conj()) if x.is_complex() else x.detach()
    return parts.nan_to_num(0.0, 0.0, 0.0).square().sum()


class _Comparison:
    """Of what backward has made again with what forward had. It reads from the device only once."""

    def __init__(self) -> None:
        self._strayed: Tensor | bool = False

    def add(self, again: Tensor, kept: Tensor, change: Tensor) -> None:
        """`change` is the squared size of what f has contributed."""
        rounding = (64 * torch.finfo(kept.dtype).eps) ** 2 * _square(kept)
        self._strayed = (_square(again - kept) > 1e-6 * change + rounding) | self._strayed

    def require_agreement(self, uses_the_same: bool) -> None:
        found = self._strayed
        can_look = (
            isinstance(found, Tensor) and not found.is_meta and internals.can_read_back(found)
        )
        if not uses_the_same or (can_look and bool(found)):
            raise checks.DomainError(
                f"{NAME}: f gave other results in the backward pass than in the forward one, or "
                "used other tensors, so the adjoint method would give a wrong gradient; draw "
                "random numbers before the call, and until backward has run change nothing that f "
                "uses, such as the variable of a loop; or pass adjoint=False"
            )


_Pair = tuple[Tensor | None, Tensor | None]


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, equation: Equation, U: Tensor, start: Tensor, end: Tensor, *named: Tensor
    ) -> _Pair:
        ctx.equation, ctx.named, ctx.replay = equation, list(named), _Replay(equation.f, U.device)
        ctx.checkpoints, integral = Checkpoints(), None
        plain = equation._replace(start=start.detach(), end=end.detach())
        watched = Watched(equation.f, named)

        def recorded(t: Tensor, V: Tensor) -> Any:
            with torch.enable_grad():
                return watched(t, V)

        def advance(V: Tensor, k: int) -> Tensor:
            nonlocal integral
            # Backward watches the later steps, if there is to be one.
            f = equation.f if k and any(ctx.needs_input_grad) else recorded
            V, share = plain._replace(f=f).step(V.detach(), k)
            integral = added(integral, share, is_first=k == 0)
            ctx.used_at_first = ctx.used_at_first if k else watched.used
            watched.forget()
            return V

        last = equation.steps - 1
        V = advance(ctx.checkpoints.state(last, U, advance), last)
        # Copies, since the caller may change the results.
        ctx.save_for_backward(
            U, start, end, V.clone(), None if integral is None else integral.clone(), *named
        )
        ctx.set_materialize_grads(False)
        return V, integral

    @staticmethod
    def backward(ctx: Any, G: Tensor | None, g: Tensor | None) -> tuple[Tensor | None, ...]:
        U, start, end, V, integral, *_ = ctx.saved_tensors
        equation = ctx.equation._replace(f=ctx.replay.function(), start=start, end=end)
        pull_back = _differentiable_gradients if torch.is_grad_enabled() else _step_by_step
        return None, *pull_back(ctx, equation, (U, V, integral), (G, g))


def _differentiable_gradients(
    ctx: Any, equation: Equation, kept: tuple[Tensor, Tensor, Tensor | None], incoming: _Pair
) -> list[Tensor | None]:
    """A higher derivative keeps every step."""
    (U, V, integral), watched, comparison = kept, Watched(equation.f, ctx.named), _Comparison()
    U, start, end = (x.view_as(x) for x in (U, equation.start, equation.end))
    results = equation._replace(f=watched, start=start, end=end).solution(U)
    comparison.add(results[0], V, _square(V - U))
    if integral is not None and results[1] is not None:
        comparison.add(results[1], integral, _square(integral))
    comparison.require_agreement(ctx.used_at_first <= watched.used)
    inputs = [U, start, end, *ctx.named]
    with ending_at(inputs):
        return _gradients(results, incoming, inputs, create_graph=True)


def _step_by_step(
    ctx: Any, equation: Equation, kept: tuple[Tensor, Tensor, Tensor | None], incoming: _Pair
) -> list[Tensor | None]:
    """The gradients in U, start, end and the named tensors, from those in the two results."""
    (U, after, integral), (G, g), named = kept, incoming, ctx.named
    checkpoints, ctx.checkpoints = ctx.checkpoints, Checkpoints()
    watched, comparison = Watched(equation.f, named), _Comparison()
    start, end = (x.detach().requires_grad_(x.requires_grad) for x in equation[1:3])
    recorded = equation._replace(f=watched, start=start, end=end)
    totals: list[Tensor | None] = [None] * (2 + len(named))
    left, size = integral, None if integral is None else _square(integral) * 0
    for k in reversed(range(equation.steps)):
        watched.forget()
        before = checkpoints.state(k, U, lambda V, j: equation.step(V.detach(), j)[0]).detach()
        with internals.recording_in_a_kernel():
            leaf = before.detach().requires_grad_(k > 0 or U.requires_grad)
            results = recorded.step(leaf.view_as(leaf), k)
        comparison.add(results[0], after, _square(after - before))
        if not (left is None or size is None or results[1] is None):
            left, size = left - results[1], _square(results[1]) + size
        with ending_at(named):
            inputs = [leaf, start, end, *named]
            G, *shares = _gradients(results, (G, g), inputs, retain_graph=watched.reaches_outside)
        totals = [x if y is None else y if x is None else x + y for x, y in zip(totals, shares)]
        after = before
        del results, shares
    if not (integral is None or left is None or size is None):
        comparison.add(integral - left, integral, size * equation.steps)
    comparison.require_agreement(ctx.used_at_first <= watched.used)
    return [G, *totals]


def solve_by_adjoint(
    equation: Equation, U: Tensor, parameters: list[Tensor]
) -> tuple[Tensor, Tensor | None]:
    named = {id(x): x for x in parameters if x.requires_grad}
    return _Solution.apply(equation, U, equation.start, equation.end, *named.values())
