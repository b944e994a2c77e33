# The tests and the linters, for the Makefile to include.

.PHONY: test test-rust test-loom test-c test-cross test-sanitized mutants lint

.venv/ready: requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(VENV)/pip install --quiet -r $<
	touch $@

test: test-rust test-loom test-c test-python ## run every test

test-rust:
	$(CARGO) test --locked --workspace

test-loom:
	RUSTFLAGS='--cfg loom' $(CARGO) test --locked --profile loom -p rlock-core --test 'loom_*'

mutants: ## check that the loom models fail on broken code
	$(PYTHON) dev/mutants/loom.py

test-c: all .venv/ready
	$(VENV)/pytest tests

test-sanitized: all .venv/ready ## run the C tests under AddressSanitizer and UBSan
	$(VENV)/pytest tests/contract/sanitized.py

test-cross: .venv/ready ## run the C tests on aarch64 and on musl; see docs/reference/install.md
	$(VENV)/pytest tests/contract/cross.py

lint: .venv/ready lint-python ## run the formatters in check mode, the linters and the type checker
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked -p rlock-core --no-default-features -- -D warnings
	$(CARGO) clippy --locked -p rlock-capi -- -D warnings
	$(CARGO) clippy --locked -p rlock-microbench --features criterion --all-targets -- -D warnings
	$(CARGO) fmt --check --manifest-path dev/bench/rust_peers/Cargo.toml
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked --profile loom -p rlock-core --test 'loom_*' -- -D warnings
	RUSTFLAGS='--cfg sim --cfg tuning' $(CARGO) clippy --locked --profile sim -p rlock-sim -- -D warnings
	$(CC) $(STRICT) -fsyntax-only -fexceptions -Iinclude -Icrates/capi/c \
		crates/*/c/*.c c-examples/*.c
	$(CC) $(STRICT) -fsyntax-only -fexceptions -Iinclude -DRLOCK_INTERPOSED crates/capi/c/*.c
	$(VENV)/ruff format --check .
	$(VENV)/ruff check .
	$(VENV)/mypy
