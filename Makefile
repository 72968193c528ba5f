PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest

# Container images often set this. Each process that the tests start would then compile the whole source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo app install test test-slow test-lowest lint portability benchmark

demo: .venv/.core
	$(BIN)/powerbandit plan src/powerbandit/study/starter.toml --trials 2000 --out out/demo

app: .venv/.app
	$(BIN)/powerbandit app

install: .venv/.core

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow and not long"

# Many of these wait for a server or a browser, so a third worker keeps two cores busy.
test-slow: .venv/.dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m "slow and not long"

# The lowest versions that pyproject.toml allows, with the newest of whatever they need in turn. Use Python 3.11, as
# old releases have no wheels for a newer one. TESTS picks some of the tests.
test-lowest: $(LOWEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -q $(or $(TESTS),-n 2 --dist loadfile -m "not long")

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# What can be checked of Windows and macOS from here. tests/test_portability.py has the console's code page.
portability: .venv/.dev
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/python .ci/wheels.py

benchmark: .venv/.dev
	$(BIN)/pytest -q -n 2 -m long
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.app: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[app]"
	touch $@ .venv/.core

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.core .venv/.app

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct --editable ".[dev]"
	touch $@
