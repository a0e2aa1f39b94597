# Each target first makes .venv and installs what it needs. Choose the interpreter with `make demo PYTHON=python3.12`.
.PHONY: demo test test-gpu lint bench
.DEFAULT_GOAL := demo

VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
# The release that the tests run on. Users may have any that pyproject.toml allows.
TORCH := torch==2.13.0
# The oldest release of each earlier PETSIRD schema. The reader is held to these, and to the installed one.
PETSIRD_RELEASES := 0.7.2 0.8.0 0.10.0 0.11.0

demo: $(VENV)/.demo-installed
	$(BIN)/pgdk setup || echo "Going on without libparallelproj."
	$(BIN)/pgdk demo --overwrite

test: $(VENV)/.dev-installed
	$(BIN)/pgdk setup || echo "Going on without libparallelproj."
	$(BIN)/pytest $(PYTEST_FLAGS)

# For a machine with an NVIDIA GPU. Its environment is its own, since the stand-in for CuPy needs one without CuPy.
test-gpu:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/.gpu-installed
	$(GPU_VENV)/bin/pgdk setup --cuda
	$(GPU_VENV)/bin/pgdk doctor
	PGDK_TEST_REQUIRE=cupy,torch $(GPU_VENV)/bin/pytest tests/devices/test_real_gpu.py tests/adapters/test_devices.py $(PYTEST_FLAGS)
	$(GPU_VENV)/bin/python benchmarks/gpu.py

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev-installed
	$(BIN)/pgdk setup
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/whole_job.py

$(BIN)/python:
	@$(or $(PYTHON),python3) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pgdk-bridge needs Python 3.11 or later: make $(MAKECMDGOALS) PYTHON=...")'
	$(or $(PYTHON),python3) -m venv $(VENV)

$(VENV)/.demo-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[setup]' || $(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q '$(TORCH)' -e '.[dev]'
	for release in $(PETSIRD_RELEASES); do \
	    $(BIN)/python -m pip install -q --no-deps --upgrade --target $(VENV)/petsird-releases/$$release petsird==$$release || exit 1; \
	done
	touch $@

$(VENV)/.gpu-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[cuda,test,torch]'
	touch $@

include stacks.mk
