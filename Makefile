# Each target installs what it needs into .venv, at the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
# pip, or uv, which CI uses because it is several times faster.
INSTALLER ?= pip
BIN := $(VENV)/bin
INSTALL_pip := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)
INSTALL_uv := $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint $(CONSTRAINTS)

.PHONY: run test test-lowest lint bench coverage clean

run: $(VENV)/.has-base
	$(BIN)/orthopanel run configs/minimal.yaml

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal $(PYTEST_FLAGS)

test-lowest:
	$(MAKE) test VENV=$(VENV)-lowest CONSTRAINTS=constraints-lowest.txt

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py $(BENCH_FLAGS)

coverage: $(VENV)/.has-test
	$(BIN)/python benchmarks/coverage_table.py --results runs/coverage
	$(BIN)/python benchmarks/two_way.py
	$(BIN)/python benchmarks/few_periods.py
	$(BIN)/python benchmarks/many_groups.py
	$(BIN)/python benchmarks/beyond_coverage.py
	$(BIN)/python benchmarks/prices.py
	$(BIN)/python benchmarks/regular_prices.py
	$(BIN)/python benchmarks/cross_prices.py
	$(BIN)/python benchmarks/event_study.py coverage
	$(BIN)/python benchmarks/experiments.py
	$(BIN)/python benchmarks/stock_outs.py
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/made_up_laws.py

clean:
	rm -rf $(VENV) $(VENV)-lowest

$(VENV)/.has-base: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
ifeq ($(INSTALLER),uv)
	$(INSTALL_pip) uv
endif
	$(INSTALL_$(INSTALLER)) --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-base
	$(INSTALL_$(INSTALLER)) --editable '.[$*]'
	touch $@
