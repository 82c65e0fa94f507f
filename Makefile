PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
PEER := $(VENV)/pyocto

# The tests run on two processes already, and idle BLAS threads spin.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-lowest lint bench

demo: $(VENV)/installed
	@$(BIN)/python examples/demo.py demo
	@echo "5. Head to head, on ten simultaneous emitters among clutter:"
	@$(BIN)/geoloc compare hernandez-3 -m tala -m joint -m genie -m chance --runs 40 \
		--report demo/comparison.html
	@echo "Open demo/map.html, demo/map.png and demo/comparison.html."

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

# The main paths again, with each dependency at the oldest version that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(LOWEST)/kernels $(LOWEST)/bin/pytest -n 2 --dist loadfile \
		tests/test_reading.py tests/test_cli.py tests/test_signals.py tests/test_stored_formats.py

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --cache-dir=/dev/null  # its cache has hidden errors
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed $(PEER)/installed
	$(BIN)/pip install --quiet stonesoup==1.9.1  # the peer of track
	PYOCTO_PYTHON=$(PEER)/bin/python $(BIN)/python -m benchmarks $(ONLY)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -o '"[a-z0-9]*>=[0-9.]*' \
		| sed 's/"//; s/>=/==/' > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/versions.txt \
		--editable '.[iq,audio]' hypothesis pytest pytest-xdist
	touch $@

# PyOcto, the peer in one benchmark, needs NumPy 1.
$(PEER)/installed:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install --quiet 'numpy<2' pyocto==0.2.2
	touch $@
