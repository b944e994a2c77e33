# The soak, for the Makefile to include. dev/soak/main.c describes the program.
SECONDS ?= 1800
SEED ?= $(shell date +%s)

SOAK := build/soak
SOAK_SOURCES := $(wildcard dev/soak/*.c dev/soak/scenarios/*.c)
# Naming the target keeps the flags away from build scripts.
SOAK_HOST = $(shell $(CARGO) -vV | sed -n 's/^host: //p')
# The compiler puts a call at every branch, and `--cfg soak` adds those in sys/faults.rs.
# dev/soak/inject.c answers them.
SOAK_RUSTFLAGS := --cfg soak -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
	-Cllvm-args=-sanitizer-coverage-trace-pc -Cllvm-args=-sanitizer-coverage-prune-blocks=0

.PHONY: soak soak-build soak-mutants

$(SOAK)/injected.a: FORCE
	RUSTFLAGS='$(SOAK_RUSTFLAGS)' $(CARGO) rustc --quiet --locked --release -p rlock-capi \
		--crate-type staticlib --target $(SOAK_HOST) --target-dir $(SOAK)/target
	cp -pu $(SOAK)/target/$(SOAK_HOST)/release/librlock_capi.a $@

# The preload library has rlock's names as well as pthread's, so one copy serves for both.
$(SOAK)/injected.so: $(SOAK)/injected.a $(addprefix $(BUILD)/obj/,$(WRAPPERS) preload.ld)
	$(LINK) -Wl,-soname,librlock_preload.so,-z,undefs,--whole-archive $^ -Wl,--no-whole-archive -o $@

$(SOAK)/soak: $(SOAK_SOURCES) dev/soak/soak.h include/rlock.h | build/lib/librlock.so
	@mkdir -p $(@D)
	$(CC) -O1 -g $(STRICT) -D_GNU_SOURCE -fexceptions -fPIE -pie -rdynamic -pthread -Iinclude \
		$(SOAK_SOURCES) -Lbuild/lib -lrlock -Wl,-rpath,'$$ORIGIN/../lib' -o $@

soak-build: $(SOAK)/soak $(SOAK)/injected.so libraries

soak: soak-build ## stress every primitive for SECONDS (default 1800), from SEED
	@set -ex; seed=$(SEED); fifth=$$(($(SECONDS) / 5)); \
	LD_PRELOAD=$(SOAK)/injected.so $(SOAK)/soak $$(($(SECONDS) - 2 * fifth)) $$seed; \
	LD_PRELOAD=build/lib/librlock_preload.so $(SOAK)/soak $$fifth $$((seed + 1000000)); \
	$(SOAK)/soak $$fifth $$((seed + 2000000))

soak-mutants: soak-build ## check that the soak fails on broken code
	$(PYTHON) dev/mutants/soak.py
