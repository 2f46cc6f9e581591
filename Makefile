# Each target installs what it needs into a virtual environment in this checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint notebooks docs installs bench gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

with = $(addprefix $(VENV)/.with-,$(1))

demo: $(call with,demo)
	$(BIN)/python examples/deep_field.py

test: $(call with,test models demo interop)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)

quick: $(call with,test)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(PYTEST_ARGS)

lint: $(call with,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(call with,notebooks)
	$(BIN)/python notebooks/run.py $(if $(STORE),--store)

docs: $(call with,docs)
	$(BIN)/python -m mkdocs build

installs:
	.ci/installs $(PYTHON) $(VERSIONS)

bench: $(call with,bench)
	$(BIN)/python -m benchmarks $(ONLY)

gpu: $(call with,cuda)
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(MAKE) test bench
