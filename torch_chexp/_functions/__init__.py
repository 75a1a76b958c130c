"""Functions of matrices: the exponential, the logarithm, series, roots and one-link integrals."""
