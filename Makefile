# `make test` and `make check` make their own environment. To use another: make test VENV=path
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: install test check clean

install: $(VENV)/.installed

test: $(VENV)/.test-tools
	$(BIN)/python -m pytest $(PYTEST_ARGS)

check: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist src/*.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(PIP) --editable '.[test,dev,view]'
	touch $@
