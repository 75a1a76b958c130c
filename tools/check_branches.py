"""Runs the sweep on kernels that note each decision of csrc/core, and lists those that some kernel
never took both ways.

The core decides on data only through masks: `any` skips work, and `select` and its relatives choose
between results. So this marks those calls in a copy of the sources. A line that one kernel has
covered may still be wrong in another, which calls it with other arguments.
"""

import fnmatch
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from buildtools import native

FOLDER = native.ROOT / "build" / "branches"
EXCUSES = Path(__file__).with_name("impossible_branches.txt")
TARGET = "avx2"  # the narrowest that has the code for fixed sizes
DECIDES = re.compile(r"(?<![\w.])(any|select|\w+_where)\((?!const |bool )")
# These only pass on a mask that their caller has made.
FORWARDS = re.compile(r"mask[,)]")
TRUE, FALSE, MAX_SITES = 1, 2, 1024

MARKER = f"""#pragma once
extern "C" {{
__attribute__((visibility("default"), used)) inline unsigned char chexp_outcomes[{MAX_SITES}];
}}
// Assignment binds last, so `Noted<...>() = mask` takes a whole argument.
template <int Site, bool ByLane>
struct Noted {{
  template <class M>
  M operator=(const M& mask) const {{
    const bool is_false = ByLane ? any(!mask) : !any(mask);
    chexp_outcomes[Site] |= {TRUE} * any(mask) | {FALSE} * is_false;
    return mask;
  }}
}};
"""


class Site(NamedTuple):
    file: str
    line: int
    text: str  # from the call to the end of its line


def marked(file: str, source: str, sites: list[Site]) -> str:
    def mark(call: re.Match[str]) -> str:
        if FORWARDS.match(source, call.end()):
            return call[0]
        text = source[call.start() :].partition("\n")[0]
        sites.append(Site(file, source.count("\n", 0, call.start()) + 1, text))
        return f"{call[0]}Noted<{len(sites) - 1}, {int(call[1] != 'any')}>() = "

    return DECIDES.sub(mark, source)


def build() -> tuple[Path, list[Site]]:
    sites: list[Site] = []
    for path in sorted(native.SOURCES.rglob("*.*")):
        name, text = path.relative_to(native.SOURCES).as_posix(), path.read_text()
        if name.startswith(("core/", "kernels/")) and path.name != "lane.h":
            text = marked(name, text, sites)
        copy = FOLDER / "csrc" / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not copy.exists() or copy.read_text() != text:
            copy.write_text(text)
    assert len(sites) <= MAX_SITES
    if not (marker := FOLDER / "noted.h").exists() or marker.read_text() != MARKER:
        marker.write_text(MARKER)
    flags = ["-O1", "-Wno-error", "-include", str(marker)]
    module = native.Build(FOLDER, flags=flags, sources=FOLDER / "csrc")
    module.add_cpu([TARGET])
    module.add_bindings()
    return module.link_module(), sites


def outcomes(module: Path) -> dict[str, list[int]]:
    """For each kernel and precision, those of each site."""
    with tempfile.TemporaryDirectory() as reports:
        environment = os.environ | {
            "TORCH_CHEXP_TEST_MODULE": str(module),
            "TORCH_CHEXP_TEST_BACKENDS": TARGET,
            "TORCH_CHEXP_TEST_BRANCHES": reports,
        }
        command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"]
        if subprocess.run([*command, "tests/sweep"], env=environment).returncode:
            sys.exit("the sweep failed")
        found: dict[str, list[int]] = defaultdict(lambda: [0] * MAX_SITES)
        for report in Path(reports).iterdir():
            for kernel, each in json.loads(report.read_text()).items():
                found[kernel] = [a | b for a, b in zip(found[kernel], each)]
    return found


class Gap(NamedTuple):
    site: Site
    kernel: str
    lacking: str  # true, false, or both where no kernel has come


def gaps(sites: list[Site], found: dict[str, list[int]]) -> Iterator[Gap]:
    for k, site in enumerate(sites):
        if not any(each[k] for each in found.values()):
            yield Gap(site, "every", "both")
        for kernel, each in sorted(found.items()):
            if each[k] in (TRUE, FALSE):
                yield Gap(site, kernel, "false" if each[k] == TRUE else "true")


def excuses() -> Iterator[list[str]]:
    for line in EXCUSES.read_text().splitlines():
        if line and not line.startswith("#"):
            yield [part.strip() for part in line.split(" : ")]


def covers(excuse: list[str], gap: Gap) -> bool:
    file, start, lacking, kernels = excuse
    return (
        (Path(gap.site.file).name, gap.lacking) == (file, lacking)
        and gap.site.text.startswith(start)
        and any(fnmatch.fnmatch(gap.kernel, pattern) for pattern in kernels.split())
    )


def main() -> bool:
    module, sites = build()
    found, known = outcomes(module), list(excuses())
    lacking = list(gaps(sites, found))
    unexcused = defaultdict(list)
    for gap in lacking:
        if not any(covers(excuse, gap) for excuse in known):
            unexcused[gap.site, gap.lacking].append(gap.kernel)
    for (site, outcome), kernels in unexcused.items():
        print(f"{site.file}:{site.line}: {site.text}\n    lacks {outcome} in {' '.join(kernels)}")
    for excuse in known:
        if not any(covers(excuse, gap) for gap in lacking):
            print(f"no longer needed: {' : '.join(excuse)}")
    reached = 2 * sum(bool(outcome) for each in found.values() for outcome in each)
    print(
        f"{len(sites)} decisions have {reached} outcomes in {len(found)} kernels and precisions. "
        f"{len(lacking)} were not seen, and {sum(map(len, unexcused.values()))} of those are not "
        f"listed in {EXCUSES.name}"
    )
    return not unexcused


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
