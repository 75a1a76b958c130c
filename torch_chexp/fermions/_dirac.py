"""The Wilson-Dirac operator of one gauge field."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor

from .._runtime import checks, internals, traceable_method
from ..lattice._fields import Group, Lattice, site_sum
from ..lattice._fields.split import agree_on_call, distributed
from ..su._philox import draw_key
from ..su._random import ALGEBRA_SAMPLERS
from . import _launches as launches
from . import _solver as solver
from ._blocks import pack
from ._clover import diagonal_of, site_blocks
from ._padding import Padding
from ._phases import Given, Phases
from ._spinors import Spinors, recognisable, require_spins

_NAME = "fermions.WilsonDirac"
Preconditioner = Callable[[Tensor], Tensor]


class SolveInfo(NamedTuple):
    """How a solve went, with an entry for each source.

    Args:
        steps: The iterations that it took. With a preconditioner, each calls that once.
        residual: |D x - b| / |b|.
    """

    steps: Tensor
    residual: Tensor


class _Call(NamedTuple):
    """What an operator takes: padded links and site term, and a block of spinors."""

    spinors: Spinors
    padding: Padding
    links: Tensor
    psi: Tensor
    site: Tensor


class WilsonDirac:
    """D = clover_term - hopping / 2, or without a clover d + mass - hopping / 2. Call it as D(psi).

    It keeps its own copy of the links, so later changes to the arguments do not reach it. Its
    results are differentiable in them: build it anew for each step of a training.

    Args:
        U: A complex field with d = 4 or 2, of shape (*batch, *sites, d, N, N).
        mass: The bare mass, 1 / (2 kappa) - d: a real number, or a tensor with one for each batch
            entry of `U`.
        csw: Likewise, the coefficient of the clover term, which needs d = 4.
        exponential: Whether that term is exponentiated; see `clover_term`.
        phases: d numbers of modulus one, for psi(x + L_mu) = phases[mu] psi(x). By default they are
            1, but -1 in the last direction.
        link_dim: The axis of the directions in `U`, which may also stand just before the sites.
    """

    @traceable_method
    def __init__(
        self,
        U: Tensor,
        mass: float | Tensor,
        csw: float | Tensor = 0.0,
        *,
        exponential: bool = False,
        phases: Given = None,
        link_dim: int = -3,
    ) -> None:
        given: dict[str, Any] = {
            "mass": mass,
            "csw": csw,
            "exponential": exponential,
            "phases": phases,
        }
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            self._build(Lattice(_NAME, U, link_dim, group=Group.U, **given), **given)
            return
        # Its own fields must be ordinary ones, for a later gradient in a spinor to save them.
        with torch.inference_mode(False), torch.no_grad():
            self._build(Lattice(_NAME, U, link_dim, group=Group.U, **given), **given)

    def _build(
        self,
        lattice: Lattice,
        mass: float | Tensor,
        csw: float | Tensor,
        exponential: bool,
        phases: Given,
    ) -> None:
        require_spins(lattice)
        self._lattice, d, split, boundary = (
            lattice,
            lattice.d,
            lattice.split,
            Phases(lattice, phases),
        )
        has_clover = not (isinstance(csw, (int, float, Real)) and csw == 0)
        is_saved = has_clover and internals.may_be_differentiated(lattice.links.tensor)
        if is_saved or not boundary.is_constant:
            lattice.links = lattice.links.copy()  # a backward pass will read them
        links = boundary.folded(lattice.links.sites_first, split)
        if has_clover:
            site = pack(site_blocks(lattice, mass, csw, bool(exponential)))
        else:
            site = diagonal_of(lattice, mass)[(..., *[None] * (d + 1))].expand(*links.shape[:-3], 1)
        self._padding = Padding(split.sites, d)
        padded = self._padding.links(links)
        self._padded = padded, self._padding.site_term(site)
        if not torch.compiler.is_compiling() and internals.are_plain(self._padded):
            self._padded = launches.as_kernels_read(*self._padded)
            solver.keep_preparations_for(*self._padded)
        # For a spinor that is spread over ranks in another way.
        self._whole = self._padded
        if split.mesh is not None:
            self._whole = (
                split.joined(links, (d + 3, 3)),
                split.joined(site.contiguous(), (d + 1, 1)),
            )
        lattice.links = lattice.links.like(self._padded[0])  # lets go of the caller's

    def _prepared(self, method: str, name: str, psi: Any, **others: Any) -> _Call:
        function, lattice, (links, site) = f"{_NAME}{method}", self._lattice, self._whole
        d = lattice.d
        if spread := distributed(links, recognisable(psi)):
            agree_on_call(function, spread, d, {name: psi, **others})
        spinors = Spinors(function, name, psi, lattice, links, (d + 3, 3))
        split, padding = spinors.split, self._padding
        if split.is_like(lattice.split):
            links, site = self._padded
        else:
            padding = Padding(split.sites, d)
            links = padding.links(split.part(links, (d + 3, 3)))
            site = padding.site_term(split.part(site, (d + 1, 1)))
        if links.dtype != spinors.working:
            links, site = links.to(spinors.working), site.to(torch.float64)
        return _Call(spinors, padding, links, spinors.beside(links), site)

    @traceable_method
    def _applied(self, method: str, psi: Tensor, adjoint: bool) -> Tensor:
        spinors, padding, links, x, site = self._prepared(method, "psi", psi)
        return spinors.result(padding.apply(links, x, site, solver.FACTOR, adjoint, 0))

    def __call__(self, psi: Tensor) -> Tensor:
        """D psi.

        Args:
            psi: Spinors, of shape (*batch, *sites, d, N). Batch axes broadcast against those of
                the links, and dtypes promote.

        Returns:
            Spinors, with the broadcast shape.
        """
        return self._applied("", psi, adjoint=False)

    def adjoint(self, psi: Tensor) -> Tensor:
        """D^H psi, which is g_5 D g_5 psi.

        Args:
            psi: Spinors, as for `D(psi)`.

        Returns:
            Spinors, with the broadcast shape.
        """
        return self._applied(".adjoint", psi, adjoint=True)

    @overload
    def solve(
        self, b: Tensor, *, return_info: Literal[False] = False, **options: Any
    ) -> Tensor: ...
    @overload
    def solve(
        self, b: Tensor, *, return_info: Literal[True], **options: Any
    ) -> tuple[Tensor, SolveInfo]: ...

    @traceable_method  # type: ignore[misc]
    def solve(
        self,
        b: Tensor,
        *,
        tolerance: float | None = None,
        max_steps: int = 10000,
        preconditioner: Preconditioner | None = None,
        guess: Tensor | None = None,
        adjoint: bool = False,
        return_info: bool = False,
    ) -> Tensor | tuple[Tensor, SolveInfo]:
        """The x with |D x - b| <= tolerance |b|, for each source by itself.

        It synchronises with the host, and raises `DomainError` if a source does not converge or the
        site term is singular. NaN or inf in a source or in its links gives NaN. Each derivative
        takes one more solve, and keeps nothing of the iteration.

        Args:
            b: Spinors, as for `D(psi)`.
            tolerance: By default 1e-12 in double precision and 1e-6 in single, or up to 100 times
                that where rounding allows no less.
            max_steps: The most iterations for each source.
            preconditioner: Any function that maps a residual, in the shape of x, to an estimate of
                its solution. It need not be linear, and gets no gradient. Derivatives, compiled
                code and torch.func use the built-in method instead.
            guess: Where to start, in the shape of x, unless zero is better. It gets no gradient.
            adjoint: Whether to solve with D^H instead.
            return_info: Whether to return a `SolveInfo` too.

        Returns:
            Spinors with the broadcast shape, or those and the `SolveInfo`.
        """
        given = {"tolerance": tolerance, "max_steps": max_steps, "guess": guess, "adjoint": adjoint}
        call = self._prepared(".solve", "b", b, **given, preconditioned=preconditioner is not None)
        function, spinors = f"{_NAME}.solve", call.spinors
        if not (preconditioner is None or callable(preconditioner)):
            raise TypeError(
                f"{function}: preconditioner is a {type(preconditioner).__name__}; pass a function "
                "of one spinor, or None"
            )

        def precondition(r: Tensor) -> Tensor:
            assert preconditioner is not None
            with torch.no_grad(), spinors.split.together(function):
                found = preconditioner(spinors.result(r, narrowed=False))
                return spinors.another("the preconditioner's result", found)

        start = None if guess is None else spinors.another("guess", guess)
        request = _request(function, call, bool(adjoint), tolerance, max_steps)
        with spinors.split.together(function):
            x, report = solver.solve(
                call.links,
                call.psi,
                call.site,
                request,
                start,
                None if preconditioner is None else precondition,
            )
        if not return_info:
            return spinors.result(x)
        steps, residual = report[..., 0].to(torch.int64), report[..., 1]
        return spinors.result(x), SolveInfo(spinors.by_source(steps), spinors.by_source(residual))

    @traceable_method
    def pseudofermion(self, generator: torch.Generator | None = None) -> Tensor:
        """D^H eta, for a random eta of weight exp(-|eta|^2). Its weight is exp(-action).

        Args:
            generator: The source of random numbers; by default torch's.

        Returns:
            One spinor for each batch entry of the links. It carries no gradient, as the force of
            `action` holds it fixed.
        """
        function, lattice, links = f"{_NAME}.pseudofermion", self._lattice, self._padded[0].detach()
        d, split = lattice.d, lattice.split
        if spread := distributed(self._whole[0]):
            agree_on_call(function, spread, None, {})
        with split.together(function, always=True):
            key = draw_key(function, links.device, generator)
        index = split.numbering(
            (*lattice.batch, *lattice.extents, lattice.n), (d + 1, 1), links.device
        )
        # Above its diagonal, an element of su(4) holds normal numbers with a mean square of 1 / 2.
        like = links.new_zeros(()).expand(*index.shape, 4, 4)
        normal = ALGEBRA_SAMPLERS[False](like, split.from_first(key).expand(index.shape), index)
        eta = normal[..., : d // 2, 2:].flatten(-2).mT.unsqueeze(-3 - d) * math.sqrt(2)
        phi = self._padding.apply(links, eta, self._padded[1].detach(), solver.FACTOR, True, 0)
        return split.joined(checks.narrowed(phi.squeeze(-3 - d), lattice.dtype), (d + 2, 2))

    @traceable_method
    def action(
        self, phi: Tensor, *, tolerance: float | None = None, max_steps: int = 10000
    ) -> Tensor:
        """phi^H (D^H D)^-1 phi, the action of two flavours. It takes one solve, and its force two.

        Args:
            phi: Spinors, as for `D(psi)`.
            tolerance: That of `solve`.
            max_steps: Likewise.

        Returns:
            A real value for each entry of the broadcast batch.
        """
        call = self._prepared(".action", "phi", phi, tolerance=tolerance, max_steps=max_steps)
        function, spinors = f"{_NAME}.action", call.spinors
        request = _request(function, call, True, tolerance, max_steps)
        with spinors.split.together(function):
            parts = torch.view_as_real(solver.solve(call.links, call.psi, call.site, request)[0])
        total = spinors.split.summed(site_sum((parts * parts).sum((-3, -2, -1)), self._lattice.d))
        return spinors.by_source(checks.narrowed_real(total.to(parts.dtype), spinors.dtype))


def _request(
    function: str, call: _Call, adjoint: bool, tolerance: Any, max_steps: Any
) -> solver.Request:
    steps = checks.whole_number(function, "max_steps", max_steps, least=1)
    if tolerance is not None:
        is_number = isinstance(tolerance, (float, Real, torch.SymFloat))
        if not (is_number or (isinstance(tolerance, Tensor) and tolerance.numel() == 1)):
            raise TypeError(f"{function}: tolerance is {tolerance!r}; pass a float or None")
        tolerance = float(tolerance)
        if not tolerance > 0:
            raise checks.DomainError(f"{function}: tolerance is {tolerance}; it must be positive")
    limit = 0.0 if tolerance is None else tolerance
    return solver.Request(adjoint, limit, min(steps, 1 << 62), function, call.padding.split)
