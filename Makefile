PYTHON ?= python3
VENV ?= .venv
PYTHON_VERSION ?= $(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
MACHINE ?= x86_64
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow lint docs compatibility benchmark experiments wheelhouse

run: $(VENV)/.installed
	$(BIN)/rismp -m algorithm=bamp,butamp snr_db=0,10,20,30 trials=8

test: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

compatibility:
	.ci/compatibility

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

experiments: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" sh experiments/run.sh

# make wheelhouse PYTHON_VERSION=3.12 [HAVE=node.txt] [MACHINE=aarch64]; docs/speed.md explains it.
wheelhouse: | $(BIN)/python
	$(BIN)/python -m pip install --quiet packaging
	$(BIN)/python scripts/wheelhouse.py --python "$(PYTHON_VERSION)" --machine "$(MACHINE)" $(if $(HAVE),--have "$(HAVE)")

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/.installed
