"""The shared libraries of this process."""

from pathlib import Path


def loaded_libraries() -> list[Path]:
    """With symbolic links resolved, so that a name ends in the full version. Only on Linux."""
    try:
        lines = Path("/proc/self/maps").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
    names = (line[line.index("/") :] for line in lines if ".so" in line and "/" in line)
    return [Path(name) for name in dict.fromkeys(names)]
