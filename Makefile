PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow lint

demo: $(VENV)/installed
	$(BIN)/cosim run williams-otto --out data/runs/williams-otto.nc
	$(BIN)/cosim plot data/runs/williams-otto.nc --out data/runs/williams-otto.png
	$(BIN)/cosim report data/runs/williams-otto.nc --out data/runs/williams-otto.html

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2

slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m slow

# mypy cannot follow the mapping of models/ to cosim.models, so the experiments are checked against a real install.
lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy cosim models
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --target build/site .
	cd experiments && MYPYPATH=../build/site $(abspath $(BIN))/mypy --config-file ../setup.cfg .
	rm -rf build

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e ".[report]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@
