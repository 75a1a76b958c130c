"""Functions of loop traces, with their vector field and its divergence."""
