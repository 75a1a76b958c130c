"""Why a GPU kernel cannot be used. Each message names the cause and the remedy."""


class UnusableKernel(RuntimeError):
    """One kernel does not compile, load or give the right results."""


class UnusableDevice(UnusableKernel):
    """No kernel can run on a device."""
