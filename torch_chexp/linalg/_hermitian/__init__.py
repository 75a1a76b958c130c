"""Functions of Hermitian matrices, from a function of their eigenvalues."""
