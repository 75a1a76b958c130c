"""`torch-chexp report`, with the executor as the GPU."""

import contextlib
import itertools
import json
from types import SimpleNamespace

import device
import pytest
import torch
from first_use import altering, needs_executor

from torch_chexp._cli import gpu_checks, gpu_timings, main, report
from torch_chexp._runtime.gpu import devices, variants


@pytest.fixture
def run(tmp_path, monkeypatch, new_user):
    """Gives the exit status and the file's contents. The executor has torch's part too."""
    executor, handles, capture = device.executor, itertools.count(1), contextlib.ExitStack()
    graph = SimpleNamespace(
        capture_begin=lambda: capture.enter_context(executor.capturing()),
        capture_end=capture.close,
        replay=executor.replay,
    )
    stand_ins = {
        "Stream": lambda _: SimpleNamespace(handle=next(handles), synchronize=lambda: None),
        "stream": lambda stream: executor.on_stream(stream.handle),
        "CUDAGraph": lambda: graph,
        "synchronize": lambda _: None,
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(gpu_checks, "busy_wait", lambda _: None)
    monkeypatch.setattr(gpu_timings, "_ROUNDS", 1)

    def run(options="", only=None):
        if only:
            every = variants.of_size
            monkeypatch.setattr(
                variants, "of_size", lambda n: [x for x in every(n) if x.kernel in only]
            )
            monkeypatch.setattr(report._Report, "_timings", lambda *_: [])
        file = tmp_path / "report.json"
        status = main(
            f"report --device cpu --n 3 --extent 2 --jobs 1 --output {file} {options}".split()
        )
        return status, json.loads(file.read_text())

    return run


def faults(contents):
    return {row["kernel"]: row["fault"] for row in contents["kernels"] if row["fault"]}


@needs_executor
def test_every_kernel_is_checked_and_the_main_calls_are_timed(run, capsys):
    status, contents = run()
    assert status == 0 and not faults(contents) and not contents["not_reached"]
    assert len(contents["kernels"]) == len(variants.VERSIONS)
    assert all(row["registers"] > 8 for row in contents["kernels"])
    assert contents["gpu"] == "PTX executor" and contents["compiler"].startswith("NVRTC")
    assert {"expm with gradient", "stout_smear", "heatbath"} < {
        x["call"] for x in contents["timings"]
    }
    for row in contents["timings"]:
        assert row["times_torch"] == pytest.approx(row["torch_seconds"] / row["seconds"])
        assert 0 < row["share_of_bandwidth"] < 1 and row["links"] == 64
    assert f"{len(variants.VERSIONS)} kernels passed, and 0 failed" in capsys.readouterr().out


@needs_executor
def test_our_time_is_kept_if_torch_lacks_memory(run, monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError("as planned")

    monkeypatch.setattr(variants, "of_size", lambda _: [])
    monkeypatch.setattr(gpu_timings, "_ON_FIELDS", [])
    monkeypatch.setattr(gpu_timings, "_plain_seconds", fail)
    status, contents = run()
    assert status == 0 and contents["timings"]
    assert all(
        row["seconds"] > 0 and row["torch_error"] == "as planned" for row in contents["timings"]
    )


@needs_executor
def test_a_wrong_kernel_is_named(run):
    with altering(lambda ptx: ptx.replace("mul.rn.f", "add.rn.f"), "multiply"):
        status, contents = run(only=["multiply", "svd"])
    assert status == 1 and list(faults(contents)) == ["multiply"] and len(contents["kernels"]) == 8


@needs_executor
def test_a_launch_on_the_wrong_stream_is_found(run, monkeypatch):
    monkeypatch.setattr(devices, "current_stream", lambda _: 0)
    status, contents = run(only=["multiply"])
    assert status == 1 and "another stream" in faults(contents)["multiply"]


@needs_executor
def test_a_launch_that_escapes_the_capture_is_found(run, monkeypatch):
    graph = SimpleNamespace(
        **dict.fromkeys(["capture_begin", "capture_end", "replay"], lambda: None)
    )
    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: graph)
    status, contents = run(only=["multiply"])
    assert status == 1 and faults(contents)["multiply"].startswith("in a graph")


@needs_executor
def test_it_ends_in_time_and_says_what_is_left(run, monkeypatch):
    minutes = itertools.count(step=60)
    monkeypatch.setattr(report, "time", SimpleNamespace(monotonic=lambda: next(minutes)))
    status, contents = run("--n 2")
    assert status == 1 and 0 < len(contents["kernels"]) < 9 and not contents["timings"]
    total = len(variants.VERSIONS)
    assert contents["not_reached"] == {"3": total - len(contents["kernels"]), "2": total}


@needs_executor
def test_the_file_is_written_when_cuda_breaks(run):
    with device.executor.failing("cuStreamSynchronize", 700):
        status, contents = run()
    assert status == 1 and "Run this again" in contents["error"] and len(contents["kernels"]) == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_it_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["report"]) == 1 and "torch sees no NVIDIA GPU" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
