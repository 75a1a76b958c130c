"""Runs the suite on another build of the native module, named by TORCH_CHEXP_TEST_MODULE."""

import importlib.util
import os
import sys

import branches
import device


def load(name, location):
    spec = importlib.util.spec_from_file_location(name, location)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def backends():
    return os.environ.get("TORCH_CHEXP_TEST_BACKENDS", "").split()


def install():
    if location := os.environ.get("TORCH_CHEXP_TEST_MODULE"):
        sys.modules["torch_chexp._C"] = load("torch_chexp._C", location)
    if branches.FOLDER:
        branches.install(sys.modules["torch_chexp._C"])
    if backends() == ["executor"]:
        device.install()
