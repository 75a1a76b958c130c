import torch_chexp as ch


def public_names():
    """The public functions and classes, by their dotted paths."""
    return {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (ch, ch.linalg, ch.su, ch.lattice, ch.fermions, ch.nn, ch.io)
        for name in package.__all__
        if callable(getattr(package, name))
    }
