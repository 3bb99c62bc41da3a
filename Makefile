PYTHON ?= python3
BIN := .venv/bin
# Pinned for development only; the package itself accepts a wide range.
TORCH := torch==2.13.0

.PHONY: run docs figures test test-slow test-docs test-install test-oldest lint

run: .venv/installed
	$(BIN)/activerel run configs/truss.yaml

test: .venv/installed
	$(BIN)/pytest -n 2

test-slow: .venv/installed
	$(BIN)/pytest -n 2 -m slow

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

figures: .venv/installed
	$(BIN)/python docs/figures/draw.py

test-docs: docs
	$(BIN)/pytest -n 2 -m manual tests/manual

test-install:
	tests/check_install.sh $(PYTHON) $(TORCH)

test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/oldest_versions.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet $(TORCH)
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/constraints.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable ".[dev,vine]"
	touch $@
