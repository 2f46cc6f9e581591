# Each target installs what it needs into a virtual environment in this checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint notebooks docs installs bench bench-gpu gpu gpu-check gpu-smoke

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# `with-a+b` installs those of the extras a and b that are missing, in one call of pip.
with-%: | $(BIN)/python
	@missing=$$(for extra in $(subst +, ,$*); do \
	  [ $(VENV)/.with-$$extra -nt pyproject.toml ] || echo $$extra; done); \
	[ -z "$$missing" ] || $(BIN)/python -m pip install --quiet --editable ".[$$(echo $$missing | tr ' ' ,)]" && \
	for extra in $$missing; do touch $(VENV)/.with-$$extra; done

demo: with-demo
	$(BIN)/python examples/deep_field.py

PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)
# An expression of pytest's markers, which picks the tests.
TESTS ?= slow or not slow

test: with-test+models+demo+interop
	$(PYTEST) -m "compiler and ($(TESTS))"
	$(PYTEST) -m "not compiler and ($(TESTS))" --unoptimized

quick: with-test
	$(PYTEST) -m "not slow" --unoptimized

lint: with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: with-notebooks
	$(BIN)/python notebooks/run.py $(if $(STORE),--store)

docs: with-docs
	$(BIN)/python -m mkdocs build

installs:
	.ci/installs $(PYTHON) $(VERSIONS)

bench: with-bench
	$(BIN)/python -m benchmarks $(ONLY)

# On a machine with no NVIDIA GPU: make bench-gpu EXTRA=bench FITS=4096
EXTRA ?= cuda
bench-gpu: with-bench+$(EXTRA)
	$(BIN)/python -m benchmarks.gpu_speed $(FITS)

# The CUDA compiler needs no driver, but its plugin must match JAX. It gets an environment of its own.
CUDA_BIN := $(VENV)-cuda/bin
$(CUDA_BIN)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-cuda
	$(CUDA_BIN)/python -m pip install --quiet --no-compile --editable . nvidia-cuda-nvcc-cu12 optimistix
	version=$$($(CUDA_BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(CUDA_BIN)/python -m pip install --quiet jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version
	touch $@

gpu-check: $(CUDA_BIN)/.ready
	JAX_PLATFORMS=cpu $(CUDA_BIN)/python -m benchmarks.gpu_check $(ONLY)

# With an NVIDIA driver it runs on the GPU, and else on the CPU.
gpu-smoke: with-$(if $(shell command -v nvidia-smi 2>/dev/null),cuda,test)
	$(BIN)/python -m benchmarks.gpu_smoke $(FITS)

gpu: with-cuda+test+models+demo+interop+bench
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(MAKE) gpu-smoke test bench
