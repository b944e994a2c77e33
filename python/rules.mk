# The Python package. Each interpreter has its own environment and its own build, so
# `make test-python PYTHON=python3.13` disturbs no other.
PY_TAG := $(shell $(PYTHON) -c 'import sys; print(sys.implementation.cache_tag + sys.abiflags)')
PY_HOME := build/python/$(PY_TAG)
PY_BIN := $(PY_HOME)/env/bin
PY_INSTALL := $(PY_BIN)/pip install --quiet --disable-pip-version-check --no-compile

.PHONY: python-wheel test-python test-python-build lint-python

$(PY_BIN)/maturin:
	$(PYTHON) -m venv $(PY_HOME)/env
	$(PY_INSTALL) 'maturin>=1.12.1,<2'

$(PY_HOME)/ready: python/requirements.txt requirements-dev.txt | $(PY_BIN)/maturin
	$(PY_INSTALL) -r $<
	touch $@

python-wheel: $(PY_BIN)/maturin
	rm -rf $(PY_HOME)/wheels
	$(PY_BIN)/maturin build --quiet --locked --interpreter $(PY_BIN)/python \
		--compatibility linux --target-dir $(PY_HOME)/cargo --out $(PY_HOME)/wheels

# The tests run on an installed wheel, so they see what users get.
test-python-build: $(PY_HOME)/ready python-wheel
	$(PY_INSTALL) --force-reinstall --no-index $(PY_HOME)/wheels/*.whl

PYTHON_TESTS = $(PY_BIN)/pytest $(IN_PARALLEL) python/tests
test-python: ## test the Python package, its stubs and its notebooks
	$(MAKE) $(SIDE_BY_SIDE) test-python-build
	$(PYTHON_TESTS)

lint-python: $(PY_HOME)/ready
	$(PY_BIN)/ruff format --check python
	$(PY_BIN)/ruff check python
	$(PY_BIN)/mypy python/rlock dev/spin
