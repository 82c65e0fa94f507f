PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEER := $(VENV)/pyocto

.PHONY: demo test lint bench

demo: $(VENV)/installed
	$(BIN)/geoloc simulate hernandez-2 --with emitters.count=6 --seed 3 -o demo
	$(BIN)/geoloc locate demo/measurements.csv --region 3000,-2000,7000,2000 --plot demo/map.png
	$(BIN)/geoloc compare hernandez-3 -m tala -m joint -m genie --runs 40 \
		--sweep emitters.count=1,4,7,10 --report demo/report.html --plot demo/sweep.png
	@echo "Open demo/map.png and demo/report.html."

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed $(PEER)/installed
	PYOCTO_PYTHON=$(PEER)/bin/python $(BIN)/python -m benchmarks $(ONLY)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# PyOcto, the peer in one benchmark, needs NumPy 1.
$(PEER)/installed:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install --quiet 'numpy<2' pyocto==0.2.2
	touch $@
