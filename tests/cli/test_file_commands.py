"""`info`, `convert`, `flow` and `fix`."""

import csv
import os
import re
import sys

import numpy as np
import pytest
import samples
import torch
from catalogue import close
from plain_gauges import violation

from torch_chexp import io, lattice
from torch_chexp._cli import main

pytestmark = pytest.mark.large


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the status, the output, and the lines of the errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
        out, errors = capsys.readouterr()
        return status, out, errors.splitlines()

    return run


def saved(name, boundary="periodic", format="nersc", **options):
    U = samples.group(4, 4, 4, 6, 4, n=3)
    if boundary == "open":
        U[..., -1, 3, :, :] = 0
    io.save(name, U, format=format, **options)
    return U


def number(name, text):
    return float(re.search(rf"{re.escape(name)} = (\S+?)[, ]", text)[1])


def test_info_goes_on_after_a_bad_file(run):
    U = saved("a", "open", header={"ENSEMBLE_ID": "hot"})
    status, out, errors = run("info missing a")
    assert status == 1 and errors == ["torch-chexp info: missing: No such file or directory"]
    assert {"extents: 4 4 4 6", "boundary: open", "  ENSEMBLE_ID = hot"} <= set(out.splitlines())
    assert f"plaquette: {lattice.plaquette(U, boundary='open'):.12f}" in out


def test_convert(run):
    U = saved("a", header={"ENSEMBLE_ID": "hot"})
    assert run("convert a b.ildg.gz") == (0, "", [])
    assert torch.equal(io.load("b.ildg.gz"), U)
    assert io.info("b.ildg.gz")["header"]["ENSEMBLE_ID"] == "hot"
    status, _, (warning,) = run("convert a c --format milc --precision 32")
    assert status == 0 and "no room for the header" in warning
    assert torch.equal(io.load("c"), U.to(torch.complex64))


@pytest.mark.parametrize(
    "line, words",
    [
        ("convert a a --format ildg", "pass --force"),
        ("convert a b --format ildg", "pass --force"),
        ("convert a new", "pass --format"),
        ("convert b new.nersc", "b: "),
        ("convert a no/new.nersc", "folder is missing"),
        ("fix a link", "pass --force"),
        ("fix a new --rotation link --force", "named twice"),
        ("fix a new --max-steps 2", "has reached"),
        ("fix a new --gauge axial", "invalid choice"),
        ("fix a new.milc --tolerance 1e-18", "32 bits cannot hold"),
        ("flow a --spacing 5e-324", "raise --spacing"),
        ("flow a --c1=-1/0", "no finite number"),
        ("flow a --csv b", "pass --force"),
        ("flow a --csv link --force", "named twice"),
        ("flow a --csv new --plot new", "named twice"),
        ("flow a --plot new.doc", "cannot write"),
        ("flow a --time -1", "above zero"),
        ("flow a --device meta", "cannot use the device"),
        ("flow a --device gpu", "is no device"),
        ("flow b --csv new --plot new.png", "b: "),
        ("info .", "no regular file"),
    ],
)
def test_an_error_takes_one_line_and_changes_no_file(line, words, run, tmp_path):
    saved("a")
    (tmp_path / "b").write_text("notes")
    os.symlink("a", "link")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    status, _, (error,) = run(line)
    assert status and words in error
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_fix(run):
    U = saved("a", format="openqcd")
    status, out, errors = run("fix a a --force --gauge coulomb --rotation g.npy --progress")
    V = io.load("a")
    assert status == 0 and "coulomb" in out and "gauge fixing" in "".join(errors)
    assert io.info("a")["format"] == "openqcd" and violation(V, "coulomb").max() <= 1e-14
    close(lattice.gauge_transform(U, torch.from_numpy(np.load("g.npy"))), V)


def test_flow_finds_boundaries_and_survives_a_bad_file(run, tmp_path):
    fields = {"periodic": saved("periodic"), "open": saved("open", "open")}
    (tmp_path / "cut").write_bytes((tmp_path / "open").read_bytes()[:5000])
    status, out, (error,) = run("flow periodic cut open --reference 0.1 --csv t.csv --plot t.png")
    assert status == 1 and "cut" in error and "no ensemble" in out
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    for line, (boundary, U) in zip(out.splitlines(), fields.items()):
        times, found = ([float(x[key]) for x in rows if x["file"] == boundary] for key in "tE")
        energy, charge = lattice.flow_history(U, times, boundary=boundary)
        energy = energy.sum(-1) / (4 if boundary == "open" else 6)
        assert found == pytest.approx(energy.tolist(), 1e-12) and len(times) < 10
        expected = *lattice.flow_scales(times, energy, 0.1), charge[-1].sum()
        assert [number(x, line) for x in ("t0", "w0", "Q")] == pytest.approx(
            list(map(float, expected)), 1e-5
        )
    assert "t0 = " in run("flow open --time 0.4 --spacing 1 --reference 0.1 --c1=-1/12")[1]
    status, out, _ = run("flow open --time 0.25")
    assert status == 0 and "t0 not reached" in out and "at t = 0.25" in out


def test_errors_of_an_ensemble(run, monkeypatch):
    names = [f"{k}.nersc" for k in range(8)]
    energy = lattice.flow_history(torch.stack(list(map(saved, names))), [k / 10 for k in range(5)])
    line = f"flow {' '.join(names)} --time 0.4 --reference 0.1"
    summary, energy = run(line)[1].splitlines()[-1], energy[0].mean(-1)
    times = torch.arange(5).double() / 10
    t0 = lattice.flow_scales(times, energy.mean(0), 0.1)[0]
    assert number("t0", summary) == pytest.approx(float(t0), 1e-5)
    # The fields are independent, so the error is about that of a jackknife.
    others = lattice.flow_scales(times, (energy.sum(0) - energy) / 7, 0.1)[0]
    error = float(re.search(r"\+- (\S+)", summary)[1])
    assert 0.7 < error / float(others.std(correction=0) * 7**0.5) < 2.5
    monkeypatch.setitem(sys.modules, "pyerrors", None)
    status, out, _ = run(line)
    assert status == 0 and "pip install pyerrors" in out and "+-" not in out
