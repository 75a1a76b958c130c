PYTHON ?= python3
TORCH ?= 2.13.0
OTHER_TORCH ?= 2.6.0 2.9.1 2.13.0 2.14.1
PYTEST_FLAGS ?= -n 2 --dist worksteal
THOROUGH ?= 0
BENCHMARK_FLAGS ?=
DEVICE_FLAGS ?=
CUDA_FLAGS ?=

BIN := .venv/bin
BUILD_TIME := a first build takes about 5 minutes on two cores, and less on more.
NATIVE := $(shell find csrc tests tools benchmarks -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

.PHONY: demo test build lint format benchmark paper sanitize check-cuda check-device device-counts \
	check-branches check-clang check-aarch64 wheel check-torch clean

demo: build
	$(BIN)/python examples/demo.py

test: build
	$(BIN)/pytest -q $(if $(filter 1,$(THOROUGH)),-m "not exhaustive") $(PYTEST_FLAGS)

.venv/ready: requirements-dev.txt
	@echo "Installing torch and the tools into .venv. After that, $(BUILD_TIME)"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==$(TORCH) -r requirements-dev.txt
	touch $@

build: .venv/ready
	@echo "Building what has changed; $(BUILD_TIME)"
	$(BIN)/pip install -q --no-build-isolation --no-deps -e .

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: .venv/ready
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(NATIVE)

benchmark: build
	set -e; for name in workloads expm limits su second_order linalg functions lattice couplings paths fermions gauges generative series ranks files; do \
		$(BIN)/python benchmarks/$$name.py $(BENCHMARK_FLAGS); done

paper: build
	$(BIN)/pip install -q jax
	$(BIN)/python benchmarks/paper.py $(BENCHMARK_FLAGS)

sanitize: build
	$(BIN)/python -m tools.sanitize

# Beside `sanitize` it yields, so that it can fill the core that those tests leave idle.
check-cuda: build
	nice $(BIN)/python -m tools.check_cuda $(CUDA_FLAGS)

check-device: build
	$(BIN)/python -m tools.check_device $(DEVICE_FLAGS)

device-counts: build
	$(BIN)/python -m tools.check_device --lattice-counts

check-branches: build
	$(BIN)/python -m tools.check_branches

check-clang: build
	$(BIN)/python -m tools.check_compilers clang

check-aarch64: .venv/ready
	$(BIN)/python -m tools.check_compilers aarch64

# From the source distribution, under build isolation. auditwheel finds the oldest glibc it runs on.
wheel: .venv/ready
	rm -rf dist build/wheel
	$(BIN)/pip install -q auditwheel patchelf
	$(BIN)/python -m build --outdir build/wheel
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	mv build/wheel/*.tar.gz dist

# One wheel against several releases of torch, one at a time: each takes several gigabytes.
check-torch: wheel
	set -e; env="$(CURDIR)/build/other-torch"; for version in $(OTHER_TORCH); do \
		$(PYTHON) -m venv --clear "$$env"; \
		"$$env/bin/pip" install -q torch==$$version -r requirements-dev.txt dist/*.whl; \
		(cd tests && "$$env/bin/pytest" -q -m "not exhaustive" $(PYTEST_FLAGS)); done; \
	rm -rf "$$env"

clean:
	rm -rf build dist results *.egg-info torch_chexp/*.so
