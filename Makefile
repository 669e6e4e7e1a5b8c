PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint notebooks

demo: $(VENV)/.core
	$(BIN)/surrogate-is demo

# SEED_SHIFT=1 lets every seed pick other numbers. The tests must pass under any shift.
test: SELECT := not slow
test-slow: SELECT := slow
test-all: SELECT :=

# Many tests start a process, and each would compile the package again if Python keeps no bytecode.
test test-slow test-all: $(VENV)/.test
	$(BIN)/python -m compileall -q surrogate_is pipelines
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(SELECT)"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.test
	$(BIN)/python -m pipelines.notebooks

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
