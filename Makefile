CARGO ?= cargo
PYTHON ?= python3
OBJCOPY ?= objcopy
CFLAGS ?= -O2
CARGO_TARGET_DIR ?= target
export CARGO_TARGET_DIR
# For cross builds; see docs/reference/install.md.
TARGET ?=
CARGO_FLAGS ?=
BUILD ?= build$(TARGET:%=/%)

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SONAME := librlock.so.1
FILTER := librlock_pthread.so.1
RELEASE := $(CARGO_TARGET_DIR)$(TARGET:%=/%)/release
RUST := --quiet --locked --release $(TARGET:%=--target %) $(CARGO_FLAGS)
STRICT := -Wall -Wextra -Werror
HEADERS := include/rlock.h include/rlock_pthread.h
PLATFORM := $(or $(TARGET),$(shell $(CC) -dumpmachine))
ARCH := $(firstword $(subst -, ,$(PLATFORM)))
ON_MUSL := $(findstring musl,$(PLATFORM))
LIBRARIES := $(addprefix $(BUILD)/lib/,librlock.so librlock.a \
	$(if $(ON_MUSL),,librlock_preload.so $(FILTER)))
# Bound at load time: a lock taken inside the loader or an allocator must not resolve symbols.
LINK := $(CC) $(LDFLAGS) -shared -pthread \
	-Wl,--gc-sections,-Bsymbolic-functions,-z,now,-z,relro,-z,defs,--strip-debug
VENV := .venv/bin

.PHONY: all libraries manual demo tuning bare simulator header dist clean help FORCE
.DELETE_ON_ERROR:

all: libraries $(BUILD)/bin/rlock ## build the libraries and the rlock command into build/

libraries: $(LIBRARIES)

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' $(MAKEFILE_LIST) | \
		awk -F'|' '{printf "%-12s %s\n", $$1, $$2}'

# Cargo makes static libraries, and the C linker the rest: cargo cannot set symbol versions.
$(RELEASE)/librlock_capi.a $(RELEASE)/librlock_preload.a: $(RELEASE)/librlock_%.a: FORCE
	$(CARGO) rustc $(RUST) -p rlock-$* --crate-type staticlib

$(RELEASE)/rlock: FORCE
	$(CARGO) build $(RUST) -p rlock-cli

$(BUILD)/bin/rlock: $(RELEASE)/rlock
	install -D $< $@

# One object with only what the public functions need, and no other name that could clash.
# Only the preload library has libc's names.
PUBLIC = $$5 ~ /GLOBAL|WEAK/ && $$7 != "UND" && $$8 ~ /^(rlock_|sem_|mtx_|cnd_|call_once$$|pthread_join$$)/
$(BUILD)/obj/%.o: $(RELEASE)/librlock_%.a
	@mkdir -p $(@D) $(BUILD)/lib
	$(LD) -r --gc-sections -o $@ $< $$(readelf -sW $< | awk '$(PUBLIC) {print "-u", $$8}')
	$(OBJCOPY) --strip-debug -R .llvmbc -R .llvmcmd --wildcard -G '!rlock_private_*' \
		-G 'rlock_*' -G 'sem_*' -G 'mtx_*' -G 'cnd_*' -G call_once -G pthread_join -G 'DW.ref.*' $@

$(BUILD)/obj/short_names.o: crates/capi/c/short_names.c include/rlock.h
$(BUILD)/obj/old_cond.o: crates/preload/c/old_cond.c include/rlock.h
$(BUILD)/obj/linked.o: crates/preload/c/linked.c $(wildcard crates/capi/c/*.h)
$(BUILD)/obj/survey.o: crates/capi/c/survey.c $(wildcard crates/capi/c/*.h)
$(addprefix $(BUILD)/obj/,short_names.o old_cond.o linked.o survey.o):
	@mkdir -p $(@D) $(BUILD)/lib
	$(CC) $(CFLAGS) $(STRICT) -fPIC -fexceptions -Iinclude -Icrates/capi/c -c $< -o $@

$(BUILD)/lib/librlock.a: $(BUILD)/obj/capi.o $(BUILD)/obj/short_names.o
	rm -f $@ && $(AR) rcs $@ $^

# The loader puts an auxiliary filter just ahead of its library, and does without one that is missing.
WITH_FILTER := -Wl,--auxiliary,$(FILTER),--enable-new-dtags,-rpath,'$$ORIGIN'
$(BUILD)/lib/$(SONAME): $(BUILD)/obj/capi.o $(BUILD)/obj/short_names.o \
		| $(if $(ON_MUSL),,$(BUILD)/lib/$(FILTER))
	$(LINK) -Wl,-soname,$(SONAME) $(if $(ON_MUSL),,$(WITH_FILTER)) $^ -o $@

$(BUILD)/lib/librlock.so: $(BUILD)/lib/$(SONAME)
	ln -sf $(SONAME) $@

# What the two libraries with pthread's names have in common.
OLD_NAMES := $(BUILD)/obj/old_cond.o crates/preload/old_names.ld \
	$(wildcard crates/preload/$(ARCH).map)
VERSIONED = $(addprefix -Xlinker --version-script=,$(filter %.map,$^)) $(filter-out %.map,$^)

$(BUILD)/lib/librlock_preload.so: $(BUILD)/obj/preload.o crates/preload/aliases.ld $(OLD_NAMES)
	$(LINK) $(VERSIONED) -o $@

# Only librlock.so loads it, and supplies its rlock_ names.
$(BUILD)/lib/$(FILTER): $(BUILD)/obj/linked.o $(BUILD)/obj/survey.o $(OLD_NAMES)
	$(LINK) -Wl,-soname,$(FILTER),-z,undefs $(VERSIONED) -o $@

build/examples/%: c-examples/%.c build/lib/librlock.so $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STRICT) -Iinclude $< -Lbuild/lib -lrlock -Wl,-rpath,'$$ORIGIN/../lib' -pthread -o $@

header: ## regenerate include/rlock.h
	RLOCK_UPDATE_HEADER=1 $(CARGO) test --quiet -p rlock-capi --test header

demo: all build/examples/queue ## run a C example, then compare with glibc
	build/examples/queue
	$(PYTHON) -m dev.bench --demo

tuning: ## build libraries that read the policy's constants from RLOCK_TUNING; see docs/internals/mutex.md
	RUSTFLAGS='--cfg tuning' $(MAKE) libraries BUILD=build/tuning \
		CARGO_TARGET_DIR=$(CARGO_TARGET_DIR)/tuning

# With no hooks for the diagnostics, for the benchmark to compare with.
bare:
	RUSTFLAGS='--cfg bare' $(MAKE) build/bare/lib/librlock_preload.so BUILD=build/bare \
		CARGO_TARGET_DIR=$(CARGO_TARGET_DIR)/bare

simulator:
	RUSTFLAGS='--cfg sim --cfg tuning' $(CARGO) build --quiet --locked --profile sim -p rlock-sim

manual: $(BUILD)/bin/rlock
	rm -rf $(BUILD)/share
	$< manual $(BUILD)/share
	$(PYTHON) packaging/manual.py include/rlock.h $(VERSION) $(BUILD)/share/man/man3

include tests/rules.mk python/rules.mk dev/bench/rules.mk dev/soak/rules.mk

install: all manual
include packaging/install.mk

DIST = rlock-$(VERSION)-$(PLATFORM)
dist: all manual ## build an archive in build/ that installs without Rust
	rm -rf $(BUILD)/$(DIST) && mkdir -p $(BUILD)/$(DIST)/packaging
	cp -R $(addprefix $(BUILD)/,bin lib share) include docs README.md CHANGELOG.md LICENSE-* $(BUILD)/$(DIST)
	cp packaging/*.in packaging/install.mk $(BUILD)/$(DIST)/packaging
	printf 'VERSION := %s\nSONAME := %s\nFILTER := %s\nBUILD := .\ninclude packaging/install.mk\n' \
		$(VERSION) $(SONAME) $(FILTER) >$(BUILD)/$(DIST)/Makefile
	tar -C $(BUILD) --owner=0 --group=0 -czf $(BUILD)/$(DIST).tar.gz $(DIST)
	rm -r $(BUILD)/$(DIST)

clean: ## remove everything that was built
	rm -rf build .venv
	$(CARGO) clean
