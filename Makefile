PYTHON ?= python3
VENV ?= .venv
PINS ?=
RESOLUTION ?= highest
BIN = $(VENV)/bin

.PHONY: demo test pytest test-slow lint bench

demo: $(VENV)/installed-base
	$(BIN)/python examples/demo.py

test: lint pytest

pytest: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 -m slow

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks peers $(if $(DATA),--data $(DATA))

# uv installs several times faster than pip.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --resolution $(RESOLUTION) $(if $(filter test,$*),--compile-bytecode) --python $(BIN)/python --editable '.$(if $(filter-out base,$*),[$*])' $(PINS:%='%')
	touch $@
