PYTHON ?= python3.11
BIN := .venv/bin

.PHONY: install demo test lint results

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/tscs demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# SECTIONS names some of docs/results.md; by default all are measured.
results: install
	$(BIN)/python -m benchmarks.results $(SECTIONS)

lint: install
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports
