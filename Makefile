PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint format bench soak

run: .venv/has-satcached
	$(BIN)/satcached serve --demo

test: lint
	$(BIN)/pytest -q -n 4

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/has-test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

soak: .venv/has-test
	SOAK=1 $(BIN)/pytest -q -n 2 --timeout 3600 tests/faults

bench: .venv/has-bench
	bench/install
	$(BIN)/python -m bench $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-satcached: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
