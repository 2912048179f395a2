PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Packages are installed uncompiled, which is quicker, so Python must be free to cache bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo dev test test-slow test-quick lint docs benchmarks clean

demo: $(VENV)/.core  ## find the modules of a real expression matrix
	$(BIN)/python examples/demo.py --out out/demo

dev: $(VENV)/.dev  ## install all that the checks below need

# Each of the two processes keeps to one core; idle BLAS threads would spin against the other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

test: $(VENV)/.dev  ## run the tests
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev  ## run the few that `test` leaves out
	$(PYTEST) -m slow

test-quick: $(VENV)/.dev  ## run those that cut across the package: the files directly in tests/
	$(PYTEST) tests/test_*.py

lint: $(VENV)/.dev  ## run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build, and a broken link or anchor is one. Sphinx warns only of the pages
# that it reads, so it starts afresh each time.
docs: $(VENV)/.docs  ## build the documentation site
	rm -rf build/site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

benchmarks: $(VENV)/.core  ## measure speed and memory; ARGS=--quick for small sizes
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf $(VENV) build dist out docs/generated

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or later is needed. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	@touch $@ $(VENV)/.core

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
	@touch $@ $(VENV)/.core $(VENV)/.docs
