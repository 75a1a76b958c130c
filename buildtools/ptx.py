"""Reads what nvcc's PTX says about the stack."""

import re

# Each of these holds one object on the stack, so there is nothing that could overlap.
_LIBRARY = re.compile("far_sine_or_cosine|__internal_trig_reduction")


def functions(ptx: str) -> dict[str, str]:
    """The text of each kernel and function, by its mangled name."""
    pattern = r"(?ms)^(?:\.\w+ )?\.(?:entry|func) +(?:\([^)]*\))? *(\w+)\([^{;]*(\{.*?^\})"
    return dict(re.findall(pattern, ptx))


def with_variables_on_stack(ptx: str) -> list[str]:
    """The functions whose variables nvcc could give one address; see csrc/cuda/arena.cuh."""
    return [
        name
        for name, body in functions(ptx).items()
        if "__local_depot" in body and not _LIBRARY.search(name)
    ]
