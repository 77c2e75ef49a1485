# Every target builds the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
OLDEST ?= .venv-oldest
BIN := $(VENV)/bin

.PHONY: example test test-slow test-seeds test-oldest benchmark benchmark-all

example: $(VENV)/.examples
	$(BIN)/python examples/glmm.py epilepsy1

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.test $(VENV)/.benchmarks
	$(BIN)/pytest -q -n 2 -m slow

# `make test` is seed 0. No tolerance may depend on that.
test-seeds: $(VENV)/.test
	for seed in 0 1 2 3 4; do $(BIN)/pytest -q -n 2 --dist loadfile --seed $$seed || exit; done

test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/pytest -q -n 2 --dist loadfile

# SPARSEGUIDE_DATA and POSTERIORDB name the data that no package ships: see benchmarks/models.
benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed.compare
	$(BIN)/python -m benchmarks.speed.latency

benchmark-all: benchmark
	for name in accuracy gallery "gallery --held-out" self_check crossed large_correction \
		large_accuracy "cross_validation --seeds 3 --rows 100000 --folds 1" \
		speed.paper speed.scale speed.ranks speed.predictions "speed.own_loop --sweep" \
		engine.kernels engine.loops engine.recursions engine.stable engine.sums; \
		do $(BIN)/python -m benchmarks.$$name || exit; done

$(VENV)/.examples $(VENV)/.test $(VENV)/.benchmarks: $(VENV)/.%: setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# Each `name>=version` of setup.cfg becomes `name==version`. On Linux this torch takes about 5 GB.
$(OLDEST)/.test: setup.cfg
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n 's/^  *\([A-Za-z0-9_.-]*\) *>= *\([0-9.]*\).*/\1==\2/p' setup.cfg | sort -u > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --no-compile --requirement $(OLDEST)/pins.txt --editable ".[test]"
	touch $@
