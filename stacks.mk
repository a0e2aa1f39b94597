# Tests on the real stacks, which come from conda-forge. Neither target is part of `make test`.
.PHONY: test-real test-stir

CONDA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))
STIR_ENV ?= .venv-stir

# make test-real PYTHON=/path/to/python, in an environment with parallelproj and this project's extra `test`.
# PGDK_TEST_REQUIRE makes a stack that does not import a failure, not a skip.
test-real:
	PGDK_TEST_REQUIRE=parallelproj $(or $(PYTHON),python) -m pytest tests/adapters tests/operators $(PYTEST_FLAGS)

test-stir: $(STIR_ENV)/.pgdk-installed
	PGDK_TEST_REQUIRE=stir $(STIR_ENV)/bin/python -m pytest tests/adapters -k stir $(PYTEST_FLAGS)

$(STIR_ENV)/bin/python:
	@test -n "$(CONDA)" || { echo "STIR comes from conda-forge: install micromamba, mamba or conda first" >&2; exit 1; }
	$(CONDA) create -y -p $(abspath $(STIR_ENV)) --override-channels -c conda-forge python=3.12 'stir=6.3.*=cpu*' pip

$(STIR_ENV)/.pgdk-installed: pyproject.toml | $(STIR_ENV)/bin/python
	$(STIR_ENV)/bin/python -m pip install -q -e '.[test]'
	touch $@
