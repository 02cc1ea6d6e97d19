PYTHON ?= python3
VENV ?= .venv
LIGHT ?= .venv-light
GPU ?= .venv-gpu
BIN := $(VENV)/bin
# Development uses one known build of torch; the package itself accepts a range.
TORCH := torch==2.13.0

# Passed through the environment, so that no character of a file's name is read by the shell.
override BLDGX_SCENE := $(value SCENE)
unexport SCENE
export BLDGX_SCENE

.PHONY: demo test lint docs light wheels picture plugin wine gpu

demo: $(LIGHT)/.installed
	@$(LIGHT)/bin/bldgx demo $${BLDGX_SCENE:+-- "$$BLDGX_SCENE"}

# Many tests start a process, which would compile every library again without cached bytecode.
test: $(VENV)/.installed-dev $(VENV)/cityjson.schema.json
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict --quiet

# Predicts with the light install, away from the source tree, and checks what it must lack.
light: $(LIGHT)/.installed
	$(LIGHT)/bin/python -P tools/check_light.py

wheels: $(LIGHT)/bin/python
	$(LIGHT)/bin/pip wheel --no-deps --wheel-dir dist . ./light
	@test -z "$$(find dist -name '*.whl' -size +100000000c)" || (echo "A wheel is over PyPI's 100 MB." && false)

picture: $(VENV)/.installed-dev
	$(BIN)/python -m tools.draw_picture docs

plugin: $(LIGHT)/bin/python
	$(LIGHT)/bin/python -m tools.build_plugin dist/bldgx_qgis.zip

# For a machine with CUDA or WebGPU. It takes whichever torch pip offers there, not the pinned one.
gpu: $(GPU)/.installed
	$(GPU)/bin/python -m pytest tests/inference tests/training -k "cuda or webgpu"
	$(GPU)/bin/python -m benchmarks.gpu

$(GPU)/.installed: pyproject.toml
	$(PYTHON) -m venv --system-site-packages $(GPU)
	$(GPU)/bin/python -m pip install -e ".[cluster]" pytest hypothesis
	@touch $@

wine:
	tools/wine.sh

$(LIGHT)/bin/python:
	$(PYTHON) -m venv $(LIGHT)

$(LIGHT)/.installed: light/pyproject.toml $(shell find bldgx weights -type f -not -name '*.pyc') | $(LIGHT)/bin/python
	$(LIGHT)/bin/pip install ./light
	@touch $@

$(VENV)/cityjson.schema.json: | $(VENV)/.installed-dev
	$(BIN)/python -m tools.fetch_cityjson_schema $@

$(VENV)/.installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile $(TORCH) -e ".[dev]"
	@touch $@
