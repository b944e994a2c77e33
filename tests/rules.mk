# The tests and the linters, for the Makefile to include.

.PHONY: test test-rust test-loom test-c test-c-build test-cross test-sanitized mutants lint

# Many tests mostly sleep, so there are more workers than CPUs.
WORKERS ?= $(shell echo $$((3 * $$(nproc))))
IN_PARALLEL = --quiet --numprocesses $(WORKERS) --dist worksteal
# One build leaves CPUs idle while it downloads or links, so independent ones run side by side.
SIDE_BY_SIDE := --no-print-directory --jobs --output-sync=target

.venv/ready: requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(VENV)/pip install --quiet --disable-pip-version-check --no-compile -r $<
	touch $@

test: ## run every test
	$(MAKE) $(SIDE_BY_SIDE) test-c-build test-python-build test-rust test-loom
	$(C_TESTS)
	$(PYTHON_TESTS)

test-rust:
	$(CARGO) test --locked --workspace

test-loom:
	RUSTFLAGS='--cfg loom' $(CARGO) test --locked --profile loom -p rlock-core --test 'loom_*'

mutants: ## check that the loom models fail on broken code
	$(PYTHON) dev/mutants/loom.py

test-c-build: all soak-build simulator .venv/ready

C_TESTS = $(VENV)/pytest $(IN_PARALLEL) tests
test-c:
	$(MAKE) $(SIDE_BY_SIDE) test-c-build
	$(C_TESTS)

test-sanitized: all .venv/ready ## run the C tests under AddressSanitizer and UBSan
	$(VENV)/pytest $(IN_PARALLEL) tests/contract/sanitized.py

test-cross: .venv/ready ## run the C tests on aarch64 and on musl; see docs/reference/install.md
	$(VENV)/pytest $(IN_PARALLEL) tests/contract/cross.py

lint: .venv/ready lint-python ## run the formatters in check mode, the linters and the type checker
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked -p rlock-core --no-default-features -- -D warnings
	$(CARGO) clippy --locked -p rlock-capi -- -D warnings
	$(CARGO) clippy --locked -p rlock-microbench --features criterion --all-targets -- -D warnings
	$(CARGO) fmt --check --manifest-path dev/bench/rust_peers/Cargo.toml
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked --profile loom -p rlock-core --test 'loom_*' -- -D warnings
	RUSTFLAGS='--cfg sim --cfg tuning' $(CARGO) clippy --locked --profile sim -p rlock-sim -- -D warnings
	$(CC) $(STRICT) -fsyntax-only -fexceptions -Iinclude */*/c/*.c crates/interpose/link/*.c c-examples/*.c
	$(VENV)/ruff format --check .
	$(VENV)/ruff check .
	$(VENV)/mypy
