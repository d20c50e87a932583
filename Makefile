PYTHON ?= python3
BIN := .venv/bin
# The release that CI tests. Override it for another build, as in: make test TORCH=torch
TORCH ?= torch==2.13.0

.PHONY: install demo test lint

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" --editable ".[dev,ray,launchers,optuna]"
	touch $@

demo: install
	$(BIN)/ecusum-fast eval -m model=gpt2 data=demo sampling.max_new_tokens=256 \
		policy=vanilla,ecusum,block out=runs/demo
	$(BIN)/ecusum-fast compare runs=runs/demo out=runs/demo/comparison
	$(BIN)/ecusum-fast report runs=runs/demo out=runs/demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
