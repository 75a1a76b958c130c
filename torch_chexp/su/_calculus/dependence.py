"""Finds out from autograd's graph what a vector field depends on besides its arguments."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.autograd_graph import Edge, edges_of, upstream
from .scheme import NAME, VectorField


def _results(found: Any) -> Sequence[Any]:
    return found if isinstance(found, (tuple, list)) else (found,)


def _is_alias(leaf: Tensor, x: Tensor) -> bool:
    return leaf.shape == x.shape and internals.address(leaf) == internals.address(x) != 0


class Watched:
    """Calls f, and raises if the result depends on a leaf that is not among the `named` tensors."""

    def __init__(self, f: VectorField, named: Sequence[Tensor]) -> None:
        self._f, self._named = f, edges_of(named)
        self._met: set[Any] = set()
        self.used: set[int] = set()  # the places of the named tensors that the results depend on
        # Whether a gradient passes through steps that were recorded before the integration.
        self.reaches_outside = any(x.grad_fn for x in named)

    def __call__(self, t: Tensor, U: Tensor) -> Any:
        found, ends = self._f(t, U), {*self._named, *edges_of((t, U))}
        nodes = set(upstream(_results(found), ends))
        leaves = [x for x in nodes if hasattr(x, "variable")]
        if leaves := [x for x in leaves if not any(_is_alias(x.variable, y) for y in (t, U))]:
            # f may make leaves of its own, to differentiate in. Those are new at each call.
            again = set(upstream(_results(self._f(t, U)), ends))
            for leaf in again.intersection(leaves):
                raise checks.DomainError(
                    f"{NAME}: f depends on a tensor of shape {tuple(leaf.variable.shape)} that "
                    "requires a gradient but was not named, so the adjoint method would leave it "
                    "out; pass it in parameters=[...], make f a module that holds it, or detach it"
                )
        reached: set[Edge] = {
            *edges_of(_results(found)),
            *(y for x in nodes for y in x.next_functions),
        }
        self.used.update(k for k, edge in enumerate(self._named) if edge in reached)
        self.reaches_outside |= not nodes.isdisjoint(self._met)
        self._met |= nodes
        return found

    def forget(self) -> None:
        """Lets the graph of a step go."""
        self._met, self.used = set(), set()


@contextmanager
def ending_at(named: Sequence[Tensor]) -> Iterator[None]:
    """For an inner backward pass. The outer one runs the hooks of these tensors, and goes on to
    what they were computed from, which may be named too. Nothing of that may happen twice."""

    def without(place: int) -> Any:
        return lambda gradients: (*gradients[:place], None, *gradients[place + 1 :])

    with ExitStack() as undoing:
        for x in named:
            undoing.enter_context(internals.without_hooks(x))
            if x.retains_grad:
                undoing.callback(setattr, x, "grad", x.grad)
                x.grad = None
            if x.grad_fn:
                undoing.enter_context(x.grad_fn.register_prehook(without(x.output_nr)))
        yield
