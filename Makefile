PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# pip would compile on one core, and the packages' own tests too. A file for another Python may fail.
COMPILE := -$(BIN)/python -m compileall -qq -j 0 -x '/tests/|/testing/_internal/'
# glibc would hand each large tensor back to the system, and fault its pages in again for the next.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456

.PHONY: demo test lint docs install-check cluster-check bench reproduce

demo: .venv/.plot
	$(BIN)/python examples/epidemic.py

test: .venv/.test
	$(COMPILE) torchis
	$(KEEP_MEMORY) $(BIN)/python -m pytest --numprocesses 2 --quiet

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

install-check:
	tests/install_check.sh

cluster-check: .venv/.cluster
	tests/cluster/check.sh

bench: .venv/.bench .venv/.camb
	$(BIN)/python -m benchmarks.random_fits
	$(BIN)/python -m benchmarks.search_claim
	$(BIN)/python -m benchmarks.simulators
	$(BIN)/python -m benchmarks.jacobians
	$(BIN)/python -m benchmarks.cosmology
	$(BIN)/python -m benchmarks.bao
	$(BIN)/python -m benchmarks.planets
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.verdicts
	$(BIN)/python -m benchmarks.findings
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.robustness
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.waits
	$(BIN)/python -m benchmarks.workers
	$(BIN)/python -m benchmarks.kills
	$(BIN)/python -m benchmarks.reweighting
	$(BIN)/python -m benchmarks.reweighting_scale

reproduce: .venv/.reproduce
	$(BIN)/python -m benchmarks.reproduce

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of setup.cfg that has been installed.
.venv/.%: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$*]"
	$(COMPILE) .venv/lib
	touch $@
