PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
CONDA ?= micromamba
TESTS ?= tests/test_against_r.py tests/inputs tests/test_sklearn.py \
	tests/results/test_saved_files.py tests/results/test_plots.py \
	tests/runtime/test_cache.py tests/runtime/test_settings.py tests/core/test_own_penalties.py \
	tests/core/test_derivatives.py::test_derivatives_match_finite_differences

.PHONY: demo test test-oldest test-newest lint bench paper docs serve-docs figures

demo: .venv/dev
	$(BIN)/python examples/bone_marrow.py

test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

# A short part of the tests, on the lowest version of each dependency that pyproject.toml allows.
test-oldest: $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python .ci/first_use.py
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -q -n 2 --dist loadfile \
		-W ignore::DeprecationWarning $(TESTS)

# The same on the newest Python of conda-forge, with the newest of every dependency, and jaxpsh
# installed from its wheel. TESTS=tests runs the whole suite there.
test-newest: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager ".[test]"
	$(NEWEST)/bin/python .ci/first_use.py
	OPENBLAS_NUM_THREADS=1 $(NEWEST)/bin/python -m pytest -q -n 2 --dist loadfile $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench $(if $(shell nvidia-smi -L 2>/dev/null | grep GPU),.venv/cuda)
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/dev
	$(BIN)/python -m benchmarks.paper $(ARGS)

# The manual as a site, in build/site. A broken link or anchor fails the build.
docs: .venv/docs docs/index.md
	$(BIN)/python -m zensical build --clean

serve-docs: .venv/docs docs/index.md
	$(BIN)/python -m zensical serve

# The site's home page.
docs/index.md: README.md
	sed 's#](docs/#](#g' $< > $@

# Run the manual's code, and rewrite the output and the pictures that it shows.
figures: .venv/dev
	$(BIN)/python -m docs.tools.blocks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A stamp for each set of extras, so that pip runs only when pyproject.toml changes.
.venv/dev .venv/docs .venv/bench .venv/cuda: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@

$(OLDEST)/constraints.txt: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/lower_bounds.py > $@.new
	$(OLDEST)/bin/python -m pip install --quiet --constraint $@.new --editable ".[test]"
	mv $@.new $@

$(NEWEST)/bin/python:
	@command -v $(CONDA) >/dev/null || { echo "Install micromamba, or pass CONDA=conda."; exit 1; }
	$(CONDA) create --quiet --yes --prefix $(abspath $(NEWEST)) --override-channels \
		--channel conda-forge python pip
