PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test nuts lint docs notebooks install

demo: install
	$(VENV)/bin/mortality-pp forecast --out demo

test: install
	$(VENV)/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ONLY)

nuts:
	MORTALITY_PP_RUN_NUTS=1 $(MAKE) test ONLY="-k with_nuts"

lint: install
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/installed-docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

notebooks: $(VENV)/installed-docs
	$(VENV)/bin/python -m pytest -n auto --maxprocesses 4 notebooks $(ONLY)

install: $(VENV)/installed

$(VENV)/installed-docs: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
