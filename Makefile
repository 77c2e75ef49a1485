# Every target builds the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: example test test-slow benchmark benchmark-all

example: $(VENV)/.examples
	$(BIN)/python examples/glmm.py epilepsy1

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.test $(VENV)/.benchmarks
	$(BIN)/pytest -q -n 2 -m slow

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.compare
	$(BIN)/python -m benchmarks.latency

benchmark-all: benchmark
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.ranks

$(VENV)/.examples $(VENV)/.test $(VENV)/.benchmarks: $(VENV)/.%: setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
