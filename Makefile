PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PACKAGES := --quiet --constraint constraints.txt --editable '.[dev]'

.PHONY: demo install lint test test-slow notebooks walkthroughs docs tables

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
