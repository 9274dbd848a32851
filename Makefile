PYTHON ?= python3
BIN := .venv/bin
# Extras to install beside the package, such as `make install EXTRAS=cuda`.
EXTRAS ?=
PIP_INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: install demo test test-slow lint

install: .venv/installed
ifneq ($(EXTRAS),)
	$(PIP_INSTALL) ".[$(EXTRAS)]"
endif

demo: .venv/installed
	$(BIN)/pear demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# The bucket tests need a network namespace that has only loopback.
test-slow: .venv/installed-dev
	$(BIN)/python -m benchmarks.isolation $(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) ".[dev]"
	@touch $@ .venv/installed
