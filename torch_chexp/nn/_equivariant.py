"""Gauge-equivariant layers for matrices (Favoni et al., arXiv:2012.12901), and for spinors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import lattice
from .._runtime import without_numpy
from .._runtime.checks import DomainError, limit, whole_number
from ..lattice._fields.weights import MAX_WEIGHTS
from ..lattice._paths.arguments import Path, read_paths
from ..su._coordinates import Device


class _Layer(torch.nn.Module):
    """Has a `weight` whose last two axes are summed over."""

    def __init__(
        self, shape: tuple[int, int, int], link_dim: int, dtype: torch.dtype | None, device: Device
    ) -> None:
        super().__init__()
        name = f"nn.{type(self).__name__}"
        limit(name, "weights", shape[0] * shape[1] * shape[2], MAX_WEIGHTS)
        dtype = dtype or torch.promote_types(torch.get_default_dtype(), torch.complex64)
        if not (dtype.is_complex or dtype.is_floating_point):
            raise DomainError(f"{name}: dtype is {dtype}; pass a complex or floating-point one")
        self.weight = torch.nn.Parameter(torch.empty(shape, dtype=dtype, device=device))
        self.link_dim = without_numpy(link_dim)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws normal weights that keep the size of independent unitary inputs.

        Returns:
            None.
        """
        torch.nn.init.normal_(self.weight, std=self.weight[0].numel() ** -0.5)


class GaugeConv(_Layer):
    """`lattice.transport` with the parameter `weight`. Call it as `layer(U, W)`.

    Args:
        in_channels: Those of W.
        out_channels: Those of the result.
        paths: Each is a sequence of (mu, steps). The empty path passes on W at the site itself.
        link_dim: The axis of directions and channels, which may also stand just before the sites.
        dtype: That of `weight`, real or complex; by default the complex form of torch's default.
            The result has that of the fields.
        device: That of `weight`.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        paths: Sequence[Path],
        *,
        link_dim: int = -3,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        name = "nn.GaugeConv"
        inputs = whole_number(name, "in_channels", in_channels, least=1)
        outputs = whole_number(name, "out_channels", out_channels, least=1)
        checked = tuple(map(tuple, read_paths(name, paths, d=4)))
        super().__init__((outputs, len(checked), inputs), link_dim, dtype, device)
        self.in_channels, self.out_channels, self.paths = inputs, outputs, checked

    def forward(self, U: Tensor, W: Tensor) -> Tensor:
        return lattice.transport(U, W, self.paths, self.weight, self.link_dim)

    def extra_repr(self) -> str:
        sizes = f"{self.in_channels}, {self.out_channels}"
        return f"{sizes}, {len(self.paths)} paths, link_dim={self.link_dim}"


class GaugeBilinear(_Layer):
    """`lattice.bilinear` with the parameter `weight`. Call it as `layer(A, B)`.

    Args:
        in1_channels: Those of A.
        in2_channels: Those of B.
        out_channels: Those of the result.
        link_dim: The axis of the channels, which may also stand just before the sites.
        dtype: That of `weight`, real or complex; by default the complex form of torch's default.
            The result has that of the fields.
        device: That of `weight`.
    """

    def __init__(
        self,
        in1_channels: int,
        in2_channels: int,
        out_channels: int,
        *,
        link_dim: int = -3,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        name = "nn.GaugeBilinear"
        left = whole_number(name, "in1_channels", in1_channels, least=1)
        right = whole_number(name, "in2_channels", in2_channels, least=1)
        outputs = whole_number(name, "out_channels", out_channels, least=1)
        super().__init__((outputs, left, right), link_dim, dtype, device)
        self.in1_channels, self.in2_channels, self.out_channels = left, right, outputs

    def forward(self, A: Tensor, B: Tensor) -> Tensor:
        return lattice.bilinear(A, B, self.weight, self.link_dim)

    def extra_repr(self) -> str:
        sizes = f"{self.in1_channels}, {self.in2_channels}, {self.out_channels}"
        return f"{sizes}, link_dim={self.link_dim}"


class SpinorConv(_Layer):
    """The layer of Lehner and Wettig (arXiv:2302.05419), of which they build preconditioners.

    It transports spinors along paths, and adds them with a learned spin matrix for each path and
    pair of features. Call it as `layer(U, psi)`, for psi[*batch, *sites, in_features * spins, N].
    The transport is periodic, so pass `fermions.with_phases(U)` to match a Dirac operator.

    Args:
        in_features: The number of spinors in psi. Feature f has the channels f * spins + spin.
        out_features: That in the result.
        paths: Each is a sequence of (mu, steps). The empty path passes on psi at the site itself.
        spins: 4, or 2 in two dimensions.
        link_dim: The axis of the directions in U, which may also stand just before the sites.
        dtype: That of `weight`, real or complex; by default the complex form of torch's default.
            The result has that of the fields.
        device: That of `weight`, whose shape is (out_features * spins, P, in_features * spins).
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        paths: Sequence[Path],
        *,
        spins: int = 4,
        link_dim: int = -3,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        name = "nn.SpinorConv"
        inputs = whole_number(name, "in_features", in_features, least=1)
        outputs = whole_number(name, "out_features", out_features, least=1)
        spins = whole_number(name, "spins", spins, least=1)
        checked = tuple(map(tuple, read_paths(name, paths, d=4)))
        super().__init__((outputs * spins, len(checked), inputs * spins), link_dim, dtype, device)
        self.in_features, self.out_features, self.paths, self.spins = (
            inputs,
            outputs,
            checked,
            spins,
        )

    def forward(self, U: Tensor, psi: Tensor) -> Tensor:
        channels, is_known = self.in_features * self.spins, not torch.jit.is_tracing()
        if is_known and isinstance(psi, Tensor) and psi.ndim > 1 and psi.shape[-2] != channels:
            raise DomainError(
                f"nn.SpinorConv: psi has shape {tuple(psi.shape)}; pass (*batch, *sites, "
                f"{channels}, N) for in_features={self.in_features} and spins={self.spins}"
            )
        return lattice.transport_vectors(U, psi, self.paths, self.weight, self.link_dim)

    def extra_repr(self) -> str:
        sizes = f"{self.in_features}, {self.out_features}"
        return f"{sizes}, {len(self.paths)} paths, spins={self.spins}, link_dim={self.link_dim}"
