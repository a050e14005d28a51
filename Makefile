PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MEMORY_TESTS := tests/engine/test_memory.py
PROGRAM_TESTS := tests/test_manual.py tests/cli/test_program.py \
	tests/engine/runtime/test_executors.py tests/engine/runtime/test_resume.py
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo test tutorials docs lint format program-check memory-check wheel-check lowest-check

demo: $(VENV)/.installed
	$(BIN)/needlet-pilc demo

test: $(VENV)/.installed-dev
	$(PYTEST) $(addprefix --ignore=,$(PROGRAM_TESTS) $(MEMORY_TESTS))

program-check: $(VENV)/.installed-dev
	$(PYTEST) $(PROGRAM_TESTS)

memory-check: $(VENV)/.installed-dev
	$(PYTEST) $(MEMORY_TESTS)

tutorials: $(VENV)/.installed
	$(BIN)/python scripts/run_tutorials.py

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed

wheel-check:
	PYTHON=$(PYTHON) scripts/check_wheel.sh

lowest-check:
	PYTHON=$(PYTHON) scripts/check_wheel.sh --lowest
