PREFIX ?= /usr/local
CARGO ?= cargo
PYTHON ?= python3
OBJCOPY ?= objcopy
CFLAGS ?= -O2
CARGO_TARGET_DIR ?= target
export CARGO_TARGET_DIR

SONAME := librlock.so.0
RELEASE := $(CARGO_TARGET_DIR)/release
STRICT := -Wall -Wextra -Werror
HEADERS := include/rlock.h include/rlock_pthread.h
LIBRARIES := $(addprefix build/lib/,$(SONAME) librlock.so librlock.a librlock_preload.so)
# Bound at load time: a lock taken inside the loader or an allocator must not resolve symbols.
LINK := $(CC) $(LDFLAGS) -shared -pthread \
	-Wl,--gc-sections,-Bsymbolic-functions,-z,now,-z,relro,-z,defs,--strip-debug
VENV := .venv/bin

.PHONY: all libraries demo test test-rust test-loom test-c mutants lint bench header install uninstall \
	clean help FORCE
.DELETE_ON_ERROR:

all: libraries build/bin/rlock ## build the libraries and the rlock command into build/

libraries: $(LIBRARIES)

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' Makefile | awk -F'|' '{printf "%-10s %s\n", $$1, $$2}'

# Cargo makes static libraries, and the C linker the rest: cargo cannot set symbol versions.
$(RELEASE)/librlock_capi.a $(RELEASE)/librlock_preload.a: $(RELEASE)/librlock_%.a: FORCE
	$(CARGO) rustc --quiet --locked --release -p rlock-$* --crate-type staticlib

$(RELEASE)/rlock: FORCE
	$(CARGO) build --quiet --locked --release -p rlock-cli

build/bin/rlock: $(RELEASE)/rlock
	install -D $< $@

# One object with only what the rlock_ and pthread_ functions need, and no Rust names to clash.
build/obj/%.o: $(RELEASE)/librlock_%.a
	@mkdir -p $(@D) build/lib
	$(LD) -r --gc-sections -o $@ $< \
		$$(readelf -sW $< | awk '$$5 == "GLOBAL" && $$7 != "UND" && $$8 ~ /^(rlock|pthread)_/ {print "-u", $$8}')
	$(OBJCOPY) --strip-debug -R .llvmbc -R .llvmcmd --wildcard -G '!rlock_private_*' -G 'rlock_*' \
		-G 'pthread_*' -G 'DW.ref.*' $@

build/obj/short_names.o: crates/capi/c/short_names.c include/rlock.h
build/obj/old_cond.o: crates/preload/c/old_cond.c include/rlock.h
build/obj/short_names.o build/obj/old_cond.o:
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STRICT) -fPIC -fexceptions -Iinclude -c $< -o $@

build/lib/librlock.a: build/obj/capi.o build/obj/short_names.o
	rm -f $@ && $(AR) rcs $@ $^

build/lib/$(SONAME): build/obj/capi.o build/obj/short_names.o
	$(LINK) -Wl,-soname,$(SONAME) $^ -o $@

build/lib/librlock.so: build/lib/$(SONAME)
	ln -sf $(SONAME) $@

build/lib/librlock_preload.so: build/obj/preload.o build/obj/old_cond.o crates/preload/aliases.ld \
		crates/preload/exports.map
	$(LINK) -Wl,--version-script=$(filter %.map,$^) $(filter-out %.map,$^) -o $@

build/examples/%: c-examples/%.c build/lib/librlock.so $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STRICT) -Iinclude $< -Lbuild/lib -lrlock -Wl,-rpath,'$$ORIGIN/../lib' -pthread -o $@

header: ## regenerate include/rlock.h
	RLOCK_UPDATE_HEADER=1 $(CARGO) test --quiet -p rlock-capi --test header

demo: all build/examples/queue ## run a C example, then compare with glibc
	build/examples/queue
	$(PYTHON) -m bench --demo

.venv/ready: requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(VENV)/pip install --quiet -r $<
	touch $@

test: test-rust test-loom test-c ## run every test

test-rust:
	$(CARGO) test --locked --workspace

test-loom:
	RUSTFLAGS='--cfg loom' $(CARGO) test --locked --profile loom -p rlock-core --test 'loom_*'

mutants: ## check that the loom models fail on broken code
	$(PYTHON) tests/mutants.py

test-c: all .venv/ready
	$(VENV)/pytest tests

lint: .venv/ready ## run the formatters in check mode, the linters and the type checker
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked -p rlock-capi -- -D warnings
	$(CARGO) fmt --check --manifest-path bench/parking_lot/Cargo.toml
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked --profile loom -p rlock-core --test 'loom_*' -- -D warnings
	$(CC) $(STRICT) -fsyntax-only -fexceptions -Iinclude crates/*/c/*.c c-examples/*.c
	$(VENV)/ruff format --check .
	$(VENV)/ruff check .
	$(VENV)/mypy

bench: all ## measure beside the peers; pass options in BENCH="..."
	$(PYTHON) -m bench $(BENCH)

install: all ## install into PREFIX (default /usr/local), under DESTDIR if set
	install -D -t "$(DESTDIR)$(PREFIX)/bin" build/bin/rlock
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include" $(HEADERS)
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib" $(filter-out %/librlock.so,$(LIBRARIES))
	ln -sf $(SONAME) "$(DESTDIR)$(PREFIX)/lib/librlock.so"

uninstall: ## remove what install put in PREFIX
	rm -f $(foreach file,bin/rlock $(HEADERS) $(LIBRARIES:build/%=%),"$(DESTDIR)$(PREFIX)/$(file)")

clean: ## remove everything that was built
	rm -rf build .venv
	$(CARGO) clean
