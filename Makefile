PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Development uses one known build of torch; the package itself accepts a range.
TORCH := torch==2.13.0

# Passed through the environment, so that no character of a file's name is read by the shell.
override BLDGX_SCENE := $(value SCENE)
unexport SCENE
export BLDGX_SCENE

.PHONY: demo test lint

demo: $(VENV)/.installed
	@$(BIN)/bldgx demo $${BLDGX_SCENE:+-- "$$BLDGX_SCENE"}

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile $(TORCH) -e .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --no-compile $(TORCH) -e ".[dev]"
	@touch $@
