# Every target sets up its own virtual environment, with nothing but Python and pip.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes, each of which would otherwise compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint docs reference pictures bench

demo: $(VENV)/.has-base
	$(BIN)/trapctl demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

# The quick tests with the oldest release of each library that pyproject.toml allows. Use the oldest
# Python too, since those releases have no wheels for the newest. TESTS picks some of the tests.
test-lowest: $(VENV)/lowest/.ready
	$(VENV)/lowest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	@echo "Open site/index.html"

# The tables of keys and options in docs/reference are made from the code.
reference: $(VENV)/.has-base
	$(BIN)/python -m docs.generate.reference

# Each picture is drawn by the examples on the page that shows it. PAGES names some by their paths.
pictures: $(VENV)/.has-base
	$(BIN)/python -m docs.generate.pictures $(PAGES)

bench: export PYTRANS_PYTHON = $(abspath $(VENV))/pytrans/bin/python
bench: export BEMPP_PYTHON = $(abspath $(VENV))/bempp/bin/python
bench: $(VENV)/.has-bench $(VENV)/bempp/.ready $(VENV)/pytrans/.ready
	cd tools && $(abspath $(BIN))/python -m benchmarks $(ONLY)

# pip cannot look for the lowest versions, so uv does. The tools of the tests may be of any age.
$(VENV)/lowest/.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(PYTHON) -m venv --clear $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D)/bin/python --resolution lowest-direct --no-deps \
		--extra qutip --extra dask pyproject.toml > $(@D)/versions.txt
	$(BIN)/uv pip install --quiet --python $(@D)/bin/python --constraint $(@D)/versions.txt \
		--editable ".[test]"
	touch $@

# pytrans and NIST's electrode need NumPy 1, so they live in an environment of their own.
$(VENV)/pytrans/.ready: | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet pytrans==2.1.0 "numpy<2" "cython<3" setuptools wheel
	CFLAGS="-I$$($(@D)/bin/python -c 'import numpy; print(numpy.get_include())')" \
		$(@D)/bin/python -m pip install --quiet --no-build-isolation --no-deps electrode==1.4
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(VENV)/bempp/.ready: | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet bempp-cl==0.4.2
	touch $@
