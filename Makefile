PYTHON ?= python3
BIN := .venv/bin
# Each core has a test worker, so BLAS gets one thread. So does Numba, but where tests/conftest.py gives it these two.
THREADS := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=2
PYTEST := $(THREADS) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
# Without bytecode, each worker and each command that a test starts compiles all that it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-statistical lint docs release-check gpu-check

demo: .venv/installed
	$(BIN)/multitof demo --out demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow and not statistical"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not statistical"

test-statistical: .venv/installed-dev
	$(PYTEST) -m statistical

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/mkdocs build

release-check: test-statistical
	$(THREADS) .ci/check-install

# It installs nothing, so that it runs without a network.
gpu-check:
	PYTHON=$(firstword $(wildcard $(BIN)/python) $(PYTHON)) .ci/gpu-check

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[mni]"
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
