"""Runs the examples, and the Python snippets of the README and the docs."""

import math
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import plain_fermions
import pytest
import samples
import torch

from torch_chexp import io, lattice
from torch_chexp.lattice._stencil import plans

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
    monkeypatch.setattr(plans, "FORMULAS", dict(plans.FORMULAS))  # the guide adds one
    torch.compiler.reset()
    snippets, names = (
        re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL),
        {"__name__": __name__},
    )
    assert snippets
    for snippet in snippets:
        exec(textwrap.dedent(snippet), names)


def test_the_kernel_of_the_guide_compiles(tmp_path):
    (kernel,) = re.findall(r"```cpp\n(.*?)```", (ROOT / "docs/contributing.md").read_text(), re.S)
    (file := tmp_path / "square.h").write_text(
        '#include "core/matrices/product.h"\n'
        f"namespace chexp::baseline {{ {kernel} using Kernels = KernelList<Square>; }}"
    )
    command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{ROOT}/csrc", ROOT / "csrc/cpu/driver.cpp"]
    command += ["-DCHEXP_TARGET=baseline", '-DCHEXP_TARGET_NAME="baseline"']
    subprocess.run([*command, f'-DCHEXP_KERNELS="{file}"'], check=True)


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


def test_pion_mass(tmp_path):
    io.save(tmp_path / "field.nersc", U := samples.group(2, 2, 2, 4, 4, n=3), format="nersc")
    output = run("pion_mass.py", "field.nersc --mass 0.5 --csw 1", tmp_path)
    inverse = plain_fermions.dense(plain_fermions.dirac(U, 0.5, 1.0), U.shape[:-1]).inverse()
    C = inverse[:, :12].reshape(8, 4, -1).abs().square().sum((0, 2)).tolist()
    found = numbers(r"C\(2\) = (\S+), effective mass (\S+)", output)
    assert found == pytest.approx([C[2], math.acosh((C[1] + C[3]) / (2 * C[2]))], rel=1e-5)


def test_hmc_with_fermions(tmp_path):
    output = run("hmc_fermions.py", "--extent 2 --trajectories 12", tmp_path)
    acceptance, weight = numbers(r"acceptance (\S+), mean of exp\(-dH\) (\S+)", output)
    assert acceptance > 0.7 and abs(weight - 1) < 0.1


def test_continuous_flow(tmp_path):
    options = "--extent 4 --steps 2 --batch 32 --iterations 25 --samples 4096"
    output = run("train_continuous_flow.py", options, tmp_path)
    found, error, expected, other = numbers(r"(\S+) \+- (\S+)\nheatbath (\S+) \+- (\S+)", output)
    assert abs(found - expected) < 4 * math.hypot(error, other) < 0.008
    before, after = numbers(r"sample: (\S+) -> (\S+)", output)
    assert before < 0.8 < after


def test_diffusion(tmp_path):
    options = "--iterations 200 --batch 128 --fields 512 --steps 20"
    output = run("train_diffusion.py", options, tmp_path)
    for size in "1 x 1", "1 x 2":
        found, exact = numbers(rf"{size} loop (\S+) .* exact (\S+)", output)
        assert abs(found - exact) < 0.015


def test_schwinger_model(tmp_path):
    output = run("schwinger.py", "--trajectories 24 --steps 4 --fields 4096", tmp_path)
    pattern = r"plaquette (\S+) \+- (\S+), weighted heatbath (\S+) \+- (\S+), quenched (\S+)"
    found, error, expected, other, quenched = numbers(pattern, output)
    assert abs(found - expected) < 4 * math.hypot(error, other) < abs(expected - quenched)


def test_preconditioner(tmp_path):
    output = run("train_preconditioner.py", "--extent 4 --iterations 150", tmp_path)
    without, trained = numbers(r"(\d+) without the network, (\d+) with", output)
    assert without > 2.5 * trained


TORCHRUN = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
TORCHRUN += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"


def test_split_lattice_and_the_flow_of_its_file(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    options = "--extents 10 2 2 4 --sweeps 3 --trajectories 1 --steps 8"
    run("split_lattice.py", options, tmp_path, TORCHRUN.split())
    torch.manual_seed(0)
    U = torch.eye(3, dtype=torch.complex128).expand(10, 2, 2, 4, 4, 3, 3)
    for _ in range(3):
        U = lattice.heatbath(U, 5.9, overrelaxation=1)
    U, accepted, _ = lattice.hmc_step(
        U, lambda U: lattice.wilson_action(lattice.stout_smear(U, 0.02), 5.9), steps=8
    )
    assert accepted and (io.load(tmp_path / "split_lattice.ildg") - U).abs().max() < 1e-12

    output = run("flow_file.py", "split_lattice.ildg --time 0.2 --steps 4", tmp_path)
    energy = 0.04 * lattice.energy_density(lattice.wilson_flow(U, 0.01, 20)).item()
    assert numbers(r"t\^2 E = (\S+),", output) == pytest.approx([energy], rel=1e-5)
    assert (tmp_path / "flow_file.png").exists()


@pytest.mark.parametrize(
    "launcher", [pytest.param("", marks=pytest.mark.thorough), TORCHRUN], ids=["python", "torchrun"]
)
def test_flow(launcher, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    options = "--extent 2 --layers 2 --iterations 25" + " --backend aot_eager" * bool(launcher)
    output = run("train_flow.py", options, tmp_path, launcher.split())
    plaquette, error, exact = numbers(r"plaquette (\S+) \+- (\S+), exact (\S+)", output)
    assert abs(plaquette - exact) < 4 * error < 0.01
    before, after = numbers(r"sample: (\S+) -> (\S+)", output)
    assert after > 1.5 * before
    assert (tmp_path / "train_flow.png").exists()
