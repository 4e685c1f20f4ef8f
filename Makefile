# Each target sets up the virtual environment that it needs. PYTHON must be 3.11 to 3.13.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: help demo test lint generate docs casa bench

help:
	@echo "make demo      simulate, compress and image, into mrop-demo/"
	@echo "make test      run the tests; ARGS go to pytest"
	@echo "make lint      run ruff and mypy"
	@echo "make generate  write the Stimela cabs and docs/reference/options.md from the option declarations"
	@echo "make docs      build the manual as a site, into site/"
	@echo "make casa      run recipes/casa_script.py with casatasks, into casa-work/"
	@echo "make bench     run the benchmarks; ARGS go to benchmarks.run"

demo: .venv/installed
	$(BIN)/mrop demo

# The tests already fill the cores, so BLAS's own threads would only spin.
test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generate: .venv/installed-dev
	$(BIN)/python -m mrop_plugin.cabs.generate
	$(BIN)/python docs/generate_options.py

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

casa: .venv-casa/installed
	.venv-casa/bin/python recipes/casa_script.py $(ARGS)

bench: .venv/installed
	$(BIN)/python -m benchmarks.run $(ARGS)

.venv/installed: pyproject.toml | .venv/bin/pip
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | .venv/bin/pip
	$(BIN)/python -m pip install --editable '.[all,dev,docs]'
	touch $@ .venv/installed

# CASA is over a gigabyte, so it stays out of the environment that the tests use.
.venv-casa/installed: pyproject.toml | .venv-casa/bin/pip
	.venv-casa/bin/python -m pip install casatasks casadata six --editable .
	touch $@

.venv/bin/pip .venv-casa/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || \
		{ echo "This needs Python 3.11 to 3.13, which dask-ms supports: name one, as in make PYTHON=python3.12."; exit 1; }
	$(PYTHON) -m venv $(@:/bin/pip=)
