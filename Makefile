PYTHON ?= python3
BIN := .venv/bin

export PIP_DISABLE_PIP_VERSION_CHECK := 1

# The tests start many daemons, and each would compile everything again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint pytest format soak system bench deb lowest

run: .venv/has-raster
	$(BIN)/satcached serve --demo --vehicle

test: lint pytest

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

pytest: .venv/has-test
	$(BIN)/pytest -q -n 4 --dist worksteal

format: .venv/has-test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

soak: .venv/has-soak
	SOAK=1 $(BIN)/pytest -q -n 2 --timeout 3600 tests/faults tests/shapes tests/tilefiles tests/geo tests/api \
		tests/nodes/test_batch_frames.py

# Boots a minimal Debian with systemd. It needs root: see docs/service.md.
system: .venv/has-test
	SYSTEM=1 $(BIN)/pytest -q --timeout 1200 tests/system

bench: .venv/has-bench
	bench/install
	$(BIN)/python -m bench $(PARTS)

# The tests, with the lowest allowed version of each dependency. For some: make lowest TESTS=tests/cli
lowest: .venv/has-test
	rm -rf .venv/lowest
	$(BIN)/python packaging/floors.py >.venv/floors.txt
	$(BIN)/pip install --quiet --no-warn-conflicts --only-binary :all: --target .venv/lowest -r .venv/floors.txt
	PYTHONPATH=$(CURDIR)/.venv/lowest $(BIN)/pytest -q $(or $(TESTS),-n 4 --dist worksteal)

# For one processor: make deb ARCH=arm64
deb:
	$(PYTHON) packaging/build_deb.py $(ARCH)

# The pip that comes with Python 3.11 takes a third longer to resolve.
$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --upgrade pip

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
