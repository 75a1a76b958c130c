"""Gauge-equivariant maps of matrices and vectors, which have any number of channels."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime import traceable
from ..._runtime.checks import limit
from .._fields import Kind, Pair
from .._fields.weights import MAX_MATRICES, read_weight
from .._stencil import Expression, Formula, Links, Numbers, displacement, formula, step
from .arguments import Path, read_paths


def _carried(T: Expression, X: Expression) -> Expression:
    """By a product of links."""
    return T @ X if X.is_vector else T @ X @ T.H


def _each(U: Links, X: Expression, paths: list[Path]) -> list[Expression]:
    return [_carried(T, X.at(displacement(path))) for T, path in zip(U.along(paths), paths)]


def _mixed(U: Links, X: Expression, weights: list[Numbers], paths: list[Path]) -> Expression:
    terms = []
    for T, path, w in zip(U.along(paths), paths, weights, strict=True):
        there, is_empty = X.at(displacement(path)), not any(steps for _, steps in path)
        # Mixing and transport commute, and the side with fewer channels is the one to transport.
        mixes_first = w.shape.rows <= w.shape.columns and not is_empty
        terms.append(_carried(T, w * there) if mixes_first else w * _carried(T, there))
    return Expression.sum(terms)


def _rows_of_weight(_first: int, _second: int, rows: int, *_: object) -> int:
    return rows


def _transports(prefix: str, kind: str) -> tuple[Formula, Formula]:
    """Without weights, and with them."""
    each = f"{prefix}transport(Links U, {kind} X, list paths) -> {kind}"
    mixed = f"{prefix}convolution(Links U, {kind} X, Weights w, list paths) -> {kind}"
    plain = formula(each, channels=lambda U, X, paths: len(paths) * X)(_each)
    return plain, formula(mixed, channels=_rows_of_weight)(_mixed)


_OF_MATRICES, _OF_VECTORS = _transports("", "Matrices"), _transports("vector_", "Vectors")


@formula("bilinear(Channels A, Matrices B, Weights w) -> Matrices", channels=_rows_of_weight)
def _bilinear(A: list[Expression], B: Expression, weights: list[Numbers]) -> Expression:
    mixes_first = weights[0].shape.rows < weights[0].shape.columns
    pairs = zip(A, weights, strict=True)
    return Expression.sum(a @ (w * B) if mixes_first else w * (a @ B) for a, w in pairs)


@formula("gauge_transform(Links U, Matrix g) -> Links")
def rotated_links(U: Links, g: Expression) -> list[Expression]:
    return [g @ link @ g.H.at(step(mu)) for mu, link in enumerate(U)]


def _transported(
    pair: Pair, paths: Sequence[Path], weight: Tensor | None, plain: Formula, mixing: Formula
) -> Tensor:
    U, X, checked = pair.first, pair.second, read_paths(pair.function, paths, pair.first.d)
    limit(pair.function, "paths times channels", len(checked) * X.channels, MAX_MATRICES)
    if weight is None:
        return pair.result(plain(U, X, checked))
    weight = read_weight(pair.function, weight, (len(checked), X.channels), U.tensor.device)
    return pair.result(mixing(*pair.with_weights(weight), checked))


@traceable
def transport(
    U: Tensor, W: Tensor, paths: Sequence[Path], weight: Tensor | None = None, link_dim: int = -3
) -> Tensor:
    """T_p(x) W_c(x + p) T_p(x)^H, with the T_p of `path_products`, or weighted sums of those.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        W: Complex matrices in the layout of `U`, with C channels in place of the directions. Batch
            axes broadcast, and dtypes promote.
        paths: P sequences of (mu, steps).
        weight: Real or complex, of shape (*batch, out_channels, P, C). Its batch axes broadcast,
            and it gets a gradient. With it, the P C transported fields are never stored.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `W`. Path p takes channel c to channel p C + c, or with `weight`
        adds it to each channel o, times weight[..., o, p, c].
    """
    function, given = "lattice.transport", {"W": W, "paths": paths, "weight": weight}
    pair = Pair.with_links(function, U, link_dim, "W", Kind.MATRICES, **given)
    return _transported(pair, paths, weight, *_OF_MATRICES)


@traceable
def transport_vectors(
    U: Tensor, psi: Tensor, paths: Sequence[Path], weight: Tensor | None = None, link_dim: int = -3
) -> Tensor:
    """T_p(x) psi_c(x + p), with the T_p of `path_products`, or weighted sums of those.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        psi: Complex vectors, of shape (*batch, *sites, C, N) whatever `link_dim` is. Batch axes
            broadcast, so that many sources share one field, and dtypes promote.
        paths: P sequences of (mu, steps).
        weight: Real or complex, of shape (*batch, out_channels, P, C). Its batch axes broadcast,
            and it gets a gradient. With it, the P C transported fields are never stored.
        link_dim: The axis of the d directions in `U`, which may also stand just before the sites.

    Returns:
        Vectors in the layout of `psi`. Path p takes channel c to channel p C + c, or with `weight`
        adds it to each channel o, times weight[..., o, p, c].
    """
    function, given = "lattice.transport_vectors", {"psi": psi, "paths": paths, "weight": weight}
    pair = Pair.with_links(function, U, link_dim, "psi", Kind.VECTORS, **given)
    return _transported(pair, paths, weight, *_OF_VECTORS)


@traceable
def bilinear(A: Tensor, B: Tensor, weight: Tensor, link_dim: int = -3) -> Tensor:
    """The sum over j and k of weight[o, j, k] A_j(x) B_k(x), as channel o.

    Args:
        A: Complex matrices, of shape (*batch, *sites, J, N, N).
        B: The same with K channels. Batch axes broadcast, and dtypes promote.
        weight: Real or complex, of shape (out_channels, J, K). It gets a gradient. For each sample
            to have its own, put as many batch axes in front as the fields have.
        link_dim: The axis of the channels, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `A`, with out_channels channels.
    """
    pair = Pair.of_channels("lattice.bilinear", A, B, link_dim, weight=weight)
    sizes = pair.first.channels, pair.second.channels
    limit(pair.function, "pairs of channels", sizes[0] * sizes[1], MAX_MATRICES)
    weight = read_weight(pair.function, weight, sizes, pair.first.tensor.device)
    return pair.result(_bilinear(*pair.channels_with_weights(weight)))


@traceable
def gauge_transform(U: Tensor, g: Tensor, link_dim: int = -3) -> Tensor:
    """g(x) U_mu(x) g(x + mu)^H

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        g: Complex matrices, of shape (*batch, *sites, N, N). Batch axes broadcast, and dtypes
            promote.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        The new field, in the layout of `U`.
    """
    pair = Pair.with_links("lattice.gauge_transform", U, link_dim, "g", None, g=g)
    return pair.result(rotated_links(pair.first, pair.second))
