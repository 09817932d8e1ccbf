# Each target makes its own environment. To use another: make test VENV=path
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint $(CONSTRAINTS)

.PHONY: install demo gazebo test check hooks constraints clean

install: $(VENV)/.compiled

demo: $(VENV)/.compiled
	$(BIN)/flock-slam demo --out out/demo

# It needs no environment of ours, and does nothing where a Gazebo serves already.
gazebo:
	PYTHONPATH=src $(PYTHON) -m flock_slam.gazebo.installation

test: $(VENV)/.test-tools $(VENV)/.ros
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile $(PYTEST_ARGS)

check: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: $(VENV)/.test-tools
	$(PIP) pre-commit
	$(BIN)/pre-commit install

# One file for every Python and platform. Versions that are there already stay, unless UPGRADE=--upgrade.
constraints: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.10 --quiet \
		--no-annotate --custom-compile-command 'make constraints' --output-file constraints.txt $(UPGRADE)

clean:
	rm -rf .venv build dist src/*.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(PIP) --editable .
	touch $@

# A short flight compiles the kernels, so that the first real run starts at once.
$(VENV)/.compiled: $(VENV)/.installed
	$(BIN)/flock-slam simulate demo --flight alpha --duration 6 --jpeg --out $(VENV)/warm-up >/dev/null
	$(BIN)/flock-slam run $(VENV)/warm-up/alpha $(VENV)/warm-up/alpha --out $(VENV)/warm-up >/dev/null
	rm -r $(VENV)/warm-up
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(PIP) --editable '.[test,dev,view]'
	touch $@

# A sourced ROS 2 serves as it is. With none, x86-64 Linux gets the ROS wheels, our messages, and
# the types of /tf and PX4, which have no wheel. Elsewhere the ROS tests skip.
INTERFACES := ./msg ./test/ros/tf2_msgs ./test/ros/px4_msgs
$(VENV)/.ros: $(VENV)/.installed $(shell find $(INTERFACES) -type f)
ifeq ($(ROS_DISTRO)$(shell uname -sm),Linux x86_64)
	$(PIP) --editable '.[ros]'
	$(PIP) --force-reinstall --no-deps $(INTERFACES)
	touch $@
endif
