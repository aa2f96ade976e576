# Each target installs what it needs into .venv, at the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint bench coverage clean

run: $(VENV)/.has-base
	$(BIN)/orthopanel run configs/minimal.yaml

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal $(PYTEST_FLAGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py $(BENCH_FLAGS)

coverage: $(VENV)/.has-test
	$(BIN)/python benchmarks/coverage_table.py --results runs/coverage

clean:
	rm -rf $(VENV)

$(VENV)/.has-base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-base
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
