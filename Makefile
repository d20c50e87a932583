PYTHON ?= python3
BIN := .venv/bin
# The release that CI tests, with the Triton that its CUDA build pins. Override it for another
# build, as in: make test TORCH=torch
TORCH ?= torch==2.13.0 $(if $(filter Linux,$(shell uname)),triton==3.7.1)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# pip compiles nothing below, so Python must keep the bytecode of what it imports. Many containers
# forbid that, and each new process would then take ten seconds longer to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo style lint test test-all

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile $(foreach package,$(TORCH),"$(package)") --editable ".[dev,serve,ray,launchers,optuna]"
	touch $@

demo: install
	$(BIN)/ecusum-fast eval -m model=gpt2 data=demo sampling.max_new_tokens=256 \
		control=vanilla,paper,guard policy.ending=answer out=runs/demo
	$(BIN)/ecusum-fast compare runs=runs/demo out=runs/demo/comparison
	$(BIN)/ecusum-fast report runs=runs/demo out=runs/demo

style: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache

lint: style
	$(BIN)/mypy

test: style
	$(PYTEST) -m "not slow"

test-all: lint test
	$(PYTEST) -m slow
