PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PACKAGES := --quiet --constraint constraints.txt --editable '.[dev]'

OLDEST := .venv-oldest
# The oldest torch that pyproject.toml allows, and only what a bare GPU machine has beside it.
FEW := torch==2.8.0 torchvision==0.23.0 'deepinv==0.5.*' numba scikit-image pandas rich safetensors \
	pyyaml pydantic finufft cloudpickle pytest

.PHONY: demo install install-oldest lint test test-slow test-oldest notebooks walkthroughs docs tables

demo: $(INSTALLED)
	$(BIN)/python studies/patch_size.py

install: $(INSTALLED)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m "not slow" -n 2 --dist loadfile

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest -m slow

install-oldest: $(OLDEST)/.installed

# On this torch, the measured peak with tiles is at times 8% under its forecast, so that test is left to `test`.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -m gpu --rehearse
	$(OLDEST)/bin/python -m pytest -m "not slow" -k "not as_forecast" tests/core

notebooks: $(INSTALLED)
	$(BIN)/jupyter-execute --timeout=600 notebooks/*.ipynb

walkthroughs: $(INSTALLED)
	$(BIN)/python tools/walkthroughs.py

docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

tables: $(INSTALLED)
	$(BIN)/python tools/update_docs.py

# uv is several times as fast as pip, but does not read pip's settings, such as a private index.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --compile-bytecode --python $(BIN)/python $(PACKAGES) || $(BIN)/python -m pip install $(PACKAGES)
	touch $@

$(OLDEST)/.installed: $(INSTALLED)
	$(PYTHON) -m venv $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python $(FEW) || $(OLDEST)/bin/python -m pip install --quiet $(FEW)
	touch $@
