"""The vector field of a potential of loop traces, and its divergence.

With the gradient g and the Hessian H of the potential in the traces W of one site, the Laplacian is
the sum over the sites of Re <g, sum d_a d_a W> + sum H(d_a W, d_a W). fierz.py has the sums over a.
"""

from collections.abc import Sequence
from operator import index
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, real_parameter, traceable
from ..._runtime.autograd_graph import refuse_tracing
from ...linalg._parts import conjugated, real_part
from ...su._calculus.gradient import described, lie_derivative
from .._fields import Field, Kind, Lattice, site_sum
from .._fields.split import distributed
from .._paths.arguments import CheckedPath, Path, read_loops
from .._paths.products import traces_of_loops
from .._stencil.formula import as_json
from .derivatives import NAME, Derivatives, Potential, derivatives_of
from .fierz import Structure, cut_traces, spans, structure, trace_metric

MAX_LOOPS = 128
_in_links = traces_of_loops.gradient(0)


def _numbers(field: Field) -> Tensor:
    """[*batch, *sites, channel]"""
    x = field.sites_first
    return x.reshape(x.shape[:-2])


def _unshared(x: Tensor) -> Tensor:
    """Inductor may overwrite a real view that it has saved, though it has saved x too. It would see
    through a clone."""
    return conjugated(conjugated(x)) if torch.compiler.is_compiling() else x


def _constant(lattice: Lattice, numbers: list[Any]) -> Tensor:
    return real_parameter(NAME, "loops", numbers, lattice.real_dtype, lattice.links.tensor.device)


def _laplacian(
    lattice: Lattice, loops: list[CheckedPath], traces: Field, found: Derivatives
) -> Tensor:
    """This rank's share."""
    U, d, n, is_special = lattice.links, lattice.d, index(lattice.n), not lattice.keeps_trace
    reaches = zip(spans(loops, d), lattice.extents)
    periods = [index(extent) if extent <= span else 0 for span, extent in reaches]
    factors, cuts, counts = Structure(*structure(NAME, as_json([loops, periods]), n, is_special))
    g, axis = conjugated(found.gradient), found.gradient.ndim - 1
    terms = [real_part(g * _numbers(traces)) * _constant(lattice, list(factors))]
    if cuts:
        parts = _numbers(cut_traces(U, cuts))
        products = parts.narrow(axis, 0, len(cuts)) * parts.narrow(axis, len(cuts), len(cuts))
        sums = torch.stack([x.sum(axis) for x in products.split(counts, axis)], axis)
        terms.append(real_part(g * sums) * (-1 / n))
    if found.hessian is not None:
        options = int(is_special), int(found.with_imaginary)
        metric = torch.view_as_real(_numbers(trace_metric(U, traces, loops, periods, *options)))
        signs = _constant(lattice, [1, 1, 1, -1] if found.with_imaginary else [1, 0])
        signs = signs.repeat(len(loops) * (len(loops) + 1) // 2)
        terms.append(metric.flatten(-2) * (found.hessian.to(metric.dtype) * signs))
    first, *others = [site_sum(x, d + 1) for x in terms]
    return sum(others, first).to(lattice.real_dtype)


@traceable
def loop_potential(
    U: Tensor,
    loops: Sequence[Path],
    potential: Potential,
    link_dim: int = -3,
    *,
    group: str = "su",
    check: bool = True,
) -> tuple[Tensor, Tensor]:
    """The Lie derivative and the Laplacian of S, the sum of potential(loop_traces(U, loops)).

    These are the vector field Z of a continuous flow and its exact divergence, as `su.odeint` takes
    them. Both have gradients in `U` and in the parameters of the potential.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        loops: As for `loop_traces`. They may share links, reuse them and wind around the lattice.
        potential: Takes complex traces of shape (*batch, *sites, loops) to real values of shape
            (*batch, *sites), each site's by themselves. It is called once, and needs second
            derivatives. On a split lattice it gets this rank's block.
        link_dim: The axis of the d directions, which may also stand just before the sites. The
            potential gets the loops last in either case.
        group: "su", or "u" for U(N), whose further generator is i / sqrt(2 N).
        check: Whether a potential that is found to mix sites raises `DomainError`. Unless it
            consists of linear layers and elementwise functions, that synchronises with the host.
            Compiled code and `torch.func` leave this test out.

    Returns:
        The sum of T_a d_a S for each link, with the shape and dtype of `U`, and the sum of
        d_a d_a S over all links and generators, of shape (*batch).
    """
    if torch.compiler.is_dynamo_compiling() and distributed(U):
        # The compiler cannot follow the potential's tensors to the ranks' blocks.
        options: dict[str, Any] = {"group": group, "check": check}
        return torch.compiler.disable(loop_potential)(U, loops, potential, link_dim, **options)
    refuse_tracing(NAME)
    lattice = Lattice(NAME, U, link_dim, group=group, loops=loops)
    checked, links, split = read_loops(lattice, loops), lattice.links, lattice.split
    checks.limit(NAME, "loops", len(checked), MAX_LOOPS)
    if not callable(potential):
        raise TypeError(
            f"{NAME}: potential is {described(potential)}; pass a function of the traces"
        )
    traces = traces_of_loops(links, checked)
    with split.together(NAME):
        adapt = None if split.mesh is None else split.parameter
        found = derivatives_of(
            potential, _unshared(_numbers(traces).contiguous()), adapt, bool(check)
        )
    g = _unshared(found.gradient)[..., None, None].movedim(-3, links.layout.channel_axis)
    G = _in_links(links, links.like(g, Kind.NUMBERS), checked)
    Z = links.like(lie_derivative(G.tensor, links.tensor, lattice.keeps_trace))
    laplacian = lattice.total(_laplacian(lattice, checked, traces, found))
    return lattice.result(Z), checks.narrowed_real(laplacian, U.dtype)
