"""Runs the examples, and the Python snippets of the README and the docs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text()
]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.compiler.reset()
    snippets, names = (
        re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL),
        {"__name__": __name__},
    )
    assert snippets
    for snippet in snippets:
        exec(snippet, names)


def run(script, arguments, folder, launcher=()):
    command = [sys.executable, *launcher, ROOT / "examples" / script, *arguments.split()]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1200)
    assert result.returncode == 0, result.stderr
    return result.stdout


def numbers(pattern, output):
    return [float(number) for number in re.search(pattern, output).groups()]


def test_demo(tmp_path):
    assert (
        max(numbers(r"torch_chexp .* (\S+) +(\S+)\n", run("demo.py", "--extent 3", tmp_path)))
        < 1e-15
    )


def test_hmc(tmp_path):
    output = run("hmc_stout.py", "--extent 3 --trajectories 10", tmp_path)
    plaquette, acceptance, norm = numbers(
        r"(?s)plaquette (\S+) .*acceptance (\S+), largest \|Q\| (\S+)", output
    )
    assert 0.1 < plaquette < 0.4 and acceptance > 0.5 and 0.5 < norm < 1.6
    assert (tmp_path / "hmc_stout.png").exists()


def test_lcnn(tmp_path):
    output = run("train_lcnn.py", "--extent 4 --fields 128 --iterations 400", tmp_path)
    error, variance = numbers(r"error (\S+) .* variance (\S+)", output)
    assert error < variance / 100
    assert (tmp_path / "train_lcnn.png").exists()


TORCHRUN = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
TORCHRUN += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"


@pytest.mark.parametrize("launcher", ["", TORCHRUN], ids=["python", "torchrun"])
def test_flow(launcher, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    options = "--extent 2 --layers 2 --iterations 25" + " --backend aot_eager" * bool(launcher)
    output = run("train_flow.py", options, tmp_path, launcher.split())
    plaquette, error, exact = numbers(r"plaquette (\S+) \+- (\S+), exact (\S+)", output)
    assert abs(plaquette - exact) < 4 * error < 0.01
    before, after = numbers(r"sample: (\S+) -> (\S+)", output)
    assert after > 1.5 * before
    assert (tmp_path / "train_flow.png").exists()
