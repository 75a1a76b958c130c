"""Taylor series in t whose terms are tensors. A plain formula that is given x + t E returns its own
derivatives along E, without autograd and without the package."""

import math
import operator

import torch


class Series:
    """A method of tensors that is not defined here must be linear. It acts on each term."""

    def __init__(self, terms):
        self.terms = list(terms)

    @classmethod
    def line(cls, x, direction, count):
        return cls([x, direction, *[torch.zeros_like(x)] * (count - 2)])

    def lifted(self, x):
        if isinstance(x, Series):
            return x
        x = x if isinstance(x, torch.Tensor) else self.terms[0].new_tensor(x)
        return Series([x, *[torch.zeros_like(x)] * (len(self.terms) - 1)])

    def map(self, linear):
        results = [linear(term) for term in self.terms]
        if isinstance(results[0], tuple):
            return tuple(map(Series, zip(*results)))
        return Series(results)

    def __getattr__(self, name):
        first = getattr(self.terms[0], name)
        if callable(first):
            return lambda *args, **options: self.map(lambda x: getattr(x, name)(*args, **options))
        return self.map(operator.attrgetter(name)) if isinstance(first, torch.Tensor) else first

    def __getitem__(self, index):
        return self.map(lambda x: x[index])

    def __neg__(self):
        return self.map(operator.neg)

    def __add__(self, other):
        return Series(map(operator.add, self.terms, self.lifted(other).terms))

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __mul__(self, other):
        return bilinear(operator.mul, self, other)

    def __truediv__(self, constant):
        return self.map(lambda x: x / constant)

    def __matmul__(self, other):
        return bilinear(torch.matmul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    @classmethod
    def __torch_function__(cls, function, types, args=(), options=None):
        name, (first, *rest) = function.__name__.strip("_"), args
        if name in ("stack", "cat"):
            lift = next(x for x in first if isinstance(x, Series)).lifted
            return cls(function(terms, *rest) for terms in zip(*(lift(x).terms for x in first)))
        return {
            "add": lambda: rest[0] + first,
            "sub": lambda: -rest[0] + first,
            "mul": lambda: rest[0] * first,
            "matmul": lambda: bilinear(torch.matmul, *args),
            "einsum": lambda: bilinear(lambda a, b: torch.einsum(first, a, b), *rest),
            "expand_as": lambda: first.expand(rest[0].shape),
            "diag_embed": lambda: first.map(torch.diag_embed),
            "linalg_matrix_exp": lambda: exp(first),
        }[name]()


def bilinear(product, a, b):
    if not isinstance(a, Series):
        return b.map(lambda x: product(a, x))
    if not isinstance(b, Series):
        return a.map(lambda x: product(x, b))
    return Series(_overlap(product, a.terms, b.terms, k, range(k + 1)) for k in range(len(a.terms)))


def _overlap(product, a, b, k, places):
    first, *others = (product(a[j], b[k - j]) for j in places)
    return sum(others, first)


def _of_numbers(x, derivative):
    """derivative(k, x) is that of order k of the function."""
    start = x.terms[0]
    step, result = x - start, x.lifted(derivative(0, start))
    power = step
    for k in range(1, len(x.terms)):
        result, power = result + power * (derivative(k, start) / math.factorial(k)), power * step
    return result


def scalar_exp(x):
    return _of_numbers(x, lambda _, x: x.exp())


def scalar_log(x):
    return _of_numbers(x, lambda k, x: -math.factorial(k - 1) / (-x) ** k if k else x.log())


def identity(A):
    return torch.eye(A.shape[-1], dtype=A.dtype)


def trace(A):
    return A.diagonal(0, -2, -1).sum(-1)


def polynomial(A, coefficients):
    """By Paterson and Stockmeyer's scheme, for numbers as coefficients."""
    square = A @ A
    powers, fourth, result = [A.lifted(identity(A)), A, square, square @ A], square @ square, None
    for start in reversed(range(0, len(coefficients), 4)):
        block = sum(x * c for x, c in zip(powers, coefficients[start : start + 4]))
        result = block if result is None else block + fourth @ result
    return result


def exp(A):
    shape, A = A.shape, A.reshape(-1, *A.shape[-2:])
    shift = (trace(A.terms[0]) / shape[-1])[:, None, None]
    X = A - shift * identity(A)
    size = torch.maximum(torch.linalg.matrix_norm(X.terms[0]), shift.abs().flatten() / 8)
    squarings = (2 * size).log2().ceil().clamp(min=0)
    share = (-squarings).exp2()[:, None, None]
    F = polynomial(X * share, [1 / math.factorial(k) for k in range(20)]) * (shift * share).exp()
    for k in range(int(squarings.max())):
        chosen = (squarings > k).nonzero()[:, 0]
        for term, square in zip(F.terms, (F[chosen] @ F[chosen]).terms):
            term[chosen] = square
    return F.reshape(shape)


def inverse(A):
    X = [torch.linalg.inv_ex(A.terms[0]).inverse]
    for k in range(1, len(A.terms)):
        X.append(-X[0] @ _overlap(torch.matmul, A.terms, X, k, range(1, k + 1)))
    return Series(X)


def log_det(A):
    """The principal logarithm, or for real matrices that of the absolute value."""
    sign, size = torch.linalg.slogdet(A.terms[0])
    slope = Series([k * x for k, x in enumerate(A.terms)])  # t dA/dt
    change = (inverse(A).mT * slope).sum((-2, -1)).terms
    first = size + 1j * sign.angle() if A.dtype.is_complex else size
    return Series([first, *(change[k] / k for k in range(1, len(change)))])


def det_by_minors(A):
    """Laplace's expansion, which serves singular matrices too."""
    n, minors = A.shape[-1], {(): 1}
    for row in range(n):
        larger = {}
        for columns, minor in minors.items():
            for j in set(range(n)) - set(columns):
                term = A[..., row, j] * minor * (-1) ** sum(k > j for k in columns)
                key = tuple(sorted((*columns, j)))
                larger[key] = larger.get(key, 0) + term
        minors = larger
    return minors[tuple(range(n))]


def square_root(H):
    values, V = torch.linalg.eigh(H.terms[0])
    roots, H = values.clamp(min=0).sqrt(), V.mH @ H @ V
    R = [torch.diag_embed(roots).to(V.dtype)]
    for k in range(1, len(H.terms)):
        known = _overlap(torch.matmul, R, R, k, range(1, k)) if k > 1 else 0
        R.append((H.terms[k] - known) / (roots[..., None] + roots[..., None, :]))
    return V @ Series(R) @ V.mH


def unitary_factor(M):
    """By Newton's iteration. Each step past convergence doubles the terms that are right."""
    spare_steps = 2
    for _ in range(20):
        other = inverse(M).mH
        norms = [torch.linalg.matrix_norm(x.terms[0], keepdim=True) for x in (M, other)]
        balance = (norms[1] / norms[0]).sqrt()
        M = (M * balance + other / balance) / 2
        spare_steps -= not ((norms[0] * norms[1] / M.shape[-1] - 1) > 1e-14).any()
        if spare_steps < 0:
            return M
    raise AssertionError("the reference did not converge")


def project_group(M):
    W = unitary_factor(M)
    return W * scalar_exp(log_det(W) / -M.shape[-1])[..., None, None]


def least_angles(U):
    """Those of the least logarithm of tensors in SU(N), ascending, and their vectors."""
    n, (values, V) = U.shape[-1], torch.linalg.eig(U)
    angles, order = values.angle().sort()
    turns, rank = (angles.sum(-1, keepdim=True) / (2 * math.pi)).round(), torch.arange(n)
    angles = angles + 2 * math.pi * ((rank < -turns).double() - (rank >= n - turns).double())
    V = torch.linalg.qr(V).Q.gather(-1, order[..., None, :].expand(V.shape))
    angles, order = angles.sort()
    return angles, V.gather(-1, order[..., None, :].expand(V.shape))


def logarithm(U):
    """Of series in SU(N). Each correction in the eigenbasis makes one more term right."""
    angles, V = least_angles(U.terms[0])
    a, b = angles[..., :, None], angles[..., None, :]
    slopes = torch.exp(0.5j * (a + b)) * torch.sinc((a - b) / (2 * math.pi))
    target, A = (V.mH @ U @ V).terms, [torch.diag_embed(1j * angles)]
    for k in range(1, len(target)):
        known = exp(Series([*A, torch.zeros_like(V)])).terms[k] if k > 1 else 0
        A.append((target[k] - known) / slopes)
    return V @ Series(A) @ V.mH
