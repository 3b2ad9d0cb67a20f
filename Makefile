# Every target sets up its own environment in $(VENV). Only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
# The tests' cluster is mostly idle, and would spend a tenth of a core on watching itself.
QUIET_CLUSTER := DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False \
	DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL=1s \
	DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL=5s
# Idle BLAS threads spin, and would take the core of the other process.
PYTEST := OPENBLAS_NUM_THREADS=1 $(QUIET_CLUSTER) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
# The marks that `make test` selects.
TESTS := not slow
# Files or other arguments of pytest that narrow it further.
ONLY :=
# Modules are compiled when first imported, which saves pip minutes. Many tests start a process, and
# each would compile them again if they were not kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs bench

demo: $(VENV)/.demo
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(PYTEST) -m "$(TESTS)" $(ONLY)

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tests/lint_blocks.py

docs: $(VENV)/.docs
	$(BIN)/python -m docs.site.build

bench: $(VENV)/.demo
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.fine_gray

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp per extra, so that each target installs only what it needs. uv takes a fraction of pip's
# time, but does not read pip's settings, so pip takes over where they name the only index in reach.
$(VENV)/.demo $(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" || $(PIP) --editable ".[$*]"
	touch $@
