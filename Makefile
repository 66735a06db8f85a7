PYTHON ?= python3
VENV ?= .venv
PINS ?=
RESOLUTION ?= highest
BIN = $(VENV)/bin
# Each worker starts on its own half of the files, so tests that share a compilation stay together.
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo gpu test pytest test-slow lint docs bench regress

demo: $(VENV)/installed-base
	$(BIN)/python examples/demo.py

# With an NVIDIA driver, JAX is installed with CUDA. Without one, the jobs run small on the CPU.
gpu: $(VENV)/installed-base
	$(BIN)/uv pip install --quiet --python $(BIN)/python pytest $(if $(shell command -v nvidia-smi),--editable '.[cuda]')
	$(BIN)/python -m pytest -m "" tests/backend/test_devices.py
	$(BIN)/python -m benchmarks gpu

test: lint pytest

pytest: $(VENV)/installed-test
	$(PYTEST)
	$(PYTEST) --jax-defaults tests/backend/test_jax_defaults.py

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow
	$(PYTEST) -m slow --jax-defaults tests/backend/test_jax_defaults.py

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks peers $(if $(DATA),--data $(DATA))

regress: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks regress --csv results/regress.csv $(if $(DATA),--data '$(DATA)') $(if $(ONLY),--only $(ONLY))

# uv installs several times faster than pip.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --resolution $(RESOLUTION) $(if $(filter test,$*),--compile-bytecode) --python $(BIN)/python --editable '.$(if $(filter-out base,$*),[$*])' $(PINS:%='%')
	touch $@
