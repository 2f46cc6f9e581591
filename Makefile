# Each target installs what it needs into a virtual environment in this checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint notebooks docs installs bench bench-gpu gpu gpu-check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

with = $(addprefix $(VENV)/.with-,$(1))

demo: $(call with,demo)
	$(BIN)/python examples/deep_field.py

PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)
# An expression of pytest's markers, which picks the tests.
TESTS ?= slow or not slow

test: $(call with,test models demo interop)
	$(PYTEST) -m "compiler and ($(TESTS))"
	$(PYTEST) -m "not compiler and ($(TESTS))" --unoptimized

quick: $(call with,test)
	$(PYTEST) -m "not slow" --unoptimized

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

# On a machine with no NVIDIA GPU: make bench-gpu EXTRA=bench FITS=4096
EXTRA ?= cuda
bench-gpu: $(call with,bench $(EXTRA))
	$(BIN)/python -m benchmarks.gpu_speed $(FITS)

# The CUDA compiler needs no driver, but its plugin must match JAX. It gets an environment of its own.
CUDA_BIN := $(VENV)-cuda/bin
$(CUDA_BIN)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-cuda
	$(CUDA_BIN)/python -m pip install --quiet --editable . nvidia-cuda-nvcc-cu12
	version=$$($(CUDA_BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(CUDA_BIN)/python -m pip install --quiet jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version
	touch $@

gpu-check: $(CUDA_BIN)/.ready
	JAX_PLATFORMS=cpu $(CUDA_BIN)/python -m benchmarks.gpu_check $(ONLY)

gpu: $(call with,cuda)
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(MAKE) test bench
