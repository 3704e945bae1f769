# Each target first installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
ROWS ?=
DEVICE ?= cpu

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check

.PHONY: demo test lint bench
# Two installations into one environment must not overlap.
.NOTPARALLEL:

demo: $(VENV)/plot.stamp
	$(BIN)/python examples/jaynes_cummings.py

# The tests run the examples, which draw. Each process gets one thread, as they fill the cores.
test: $(VENV)/dev.stamp $(VENV)/plot.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/dev.stamp $(VENV)/plot.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# These variables force older OpenBLAS kernels, which would slow the peers.
bench: $(VENV)/bench.stamp
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks --device $(DEVICE) $(ROWS)

# Torch goes in first and alone, or the package's version range would fetch the newest release.
$(VENV)/torch.stamp:
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0
	touch $@

$(VENV)/plot.stamp $(VENV)/dev.stamp $(VENV)/bench.stamp: $(VENV)/%.stamp: $(VENV)/torch.stamp setup.cfg
	$(INSTALL) --editable ".[$*]"
	touch $@
