"""Products, inverses and decompositions of small matrices, for the layers above."""
