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
# For a packaging system that splits the debug information off.
ifeq ($(DEBUG_INFO),1)
export CARGO_PROFILE_RELEASE_DEBUG := true
override CFLAGS += -g
else
DROP_DEBUG := --strip-debug
endif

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
	-Wl,--gc-sections,-Bsymbolic-functions,-z,now,-z,relro,-z,defs $(DROP_DEBUG:%=-Xlinker %)
# glibc before 2.34 has dlsym there.
LIBDL := -Wl,--as-needed -ldl
VENV := .venv/bin

.PHONY: all libraries manual demo tuning bare simulator header dist clean help FORCE
.DELETE_ON_ERROR:

all: libraries $(BUILD)/bin/rlock ## build the libraries and the rlock command into build/

libraries: $(LIBRARIES)

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' $(MAKEFILE_LIST) | \
		awk -F'|' '{printf "%-12s %s\n", $$1, $$2}'

# Cargo makes one static library, and the C linker the rest: cargo cannot set symbol versions.
$(RELEASE)/librlock_capi.a: FORCE
	$(CARGO) rustc $(RUST) -p rlock-capi --crate-type staticlib

$(RELEASE)/rlock: FORCE
	$(CARGO) build $(RUST) -p rlock-cli

$(BUILD)/bin/rlock: $(RELEASE)/rlock
	install -D $< $@

# One object with only what the public functions need, and no other name that could clash.
PUBLIC = $$5 ~ /GLOBAL|WEAK/ && $$7 != "UND" && $$8 ~ /^rlock_/
$(BUILD)/obj/capi.o: $(RELEASE)/librlock_capi.a
	@mkdir -p $(@D) $(BUILD)/lib
	$(LD) -r --gc-sections -o $@ $< $$(readelf -sW $< | awk '$(PUBLIC) {print "-u", $$8}')
	$(OBJCOPY) $(DROP_DEBUG) -R .llvmbc -R .llvmcmd --wildcard -G '!rlock_private_*' \
		-G 'rlock_*' -G 'DW.ref.*' $@

INTERPOSE := crates/interpose/calls.def $(wildcard crates/interpose/*/*.h)
# The entries must be tail calls, whatever CFLAGS says.
$(BUILD)/obj/%.o: crates/interpose/link/%.c include/rlock.h $(INTERPOSE)
	@mkdir -p $(@D) $(BUILD)/lib
	$(CC) $(CFLAGS) -O2 -foptimize-sibling-calls $(STRICT) -fPIC -fasynchronous-unwind-tables \
		-Iinclude -c $< -o $@

$(BUILD)/obj/shared_short_names.o: crates/interpose/link/short_names.c $(INTERPOSE)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) -O2 $(STRICT) -fPIC -fasynchronous-unwind-tables -DSHARED -c $< -o $@

# So that a child process on musl can start; see crates/interpose/link/other_libc.c.
$(BUILD)/obj/preload.o: $(BUILD)/obj/capi.o
	$(OBJCOPY) --wildcard -W 'pthread_*_np' -W 'pthread_*prioceiling' -W 'pthread_*_clock*' -W dlvsym $< $@

$(BUILD)/obj/preload.ld $(BUILD)/obj/filter.ld: crates/interpose/link/names.ld.h $(INTERPOSE)
	@mkdir -p $(@D)
	$(CC) -E -P $(if $(findstring filter,$(@F)),-DFILTER) $< -o $@

$(BUILD)/lib/librlock.a: $(BUILD)/obj/capi.o $(BUILD)/obj/short_names.o
	rm -f $@ && $(AR) rcs $@ $^

# The loader puts an auxiliary filter just ahead of its library, and does without one that is missing.
WITH_FILTER := -Wl,--auxiliary,$(FILTER),--enable-new-dtags,-rpath,'$$ORIGIN'
$(BUILD)/lib/$(SONAME): $(BUILD)/obj/capi.o $(BUILD)/obj/shared_short_names.o \
		$(if $(ON_MUSL),,$(BUILD)/obj/unwinder.o) crates/interpose/link/librlock.ld \
		| $(if $(ON_MUSL),,$(BUILD)/lib/$(FILTER))
	$(LINK) -Wl,-soname,$(SONAME) $(if $(ON_MUSL),,$(WITH_FILTER)) $^ $(LIBDL) -o $@

$(BUILD)/lib/librlock.so: $(BUILD)/lib/$(SONAME)
	ln -sf $(SONAME) $@

WRAPPERS := endings.o environment.o mappings.o modules.o programs.o
$(BUILD)/lib/librlock_preload.so: $(addprefix $(BUILD)/obj/,\
		preload.o old_cond.o other_libc.o $(WRAPPERS) unwinder.o preload.ld)
	$(LINK) -Wl,-soname,$(@F) $^ $(LIBDL) -o $@

# Only librlock.so loads it, and supplies its rlock_ names.
$(BUILD)/lib/$(FILTER): $(addprefix $(BUILD)/obj/,filter.o old_cond.o filter.ld)
	$(LINK) -Wl,-soname,$(FILTER),-z,undefs $^ -o $@

build/examples/%: c-examples/%.c build/lib/librlock.so $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STRICT) -Iinclude $< -Lbuild/lib -lrlock -Wl,-rpath,'$$ORIGIN/../lib' -pthread -o $@

header: ## regenerate the headers in include/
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

include tests/rules.mk python/rules.mk dev/bench/rules.mk dev/soak/rules.mk dev/spin/rules.mk
include packaging/packages.mk

install: all manual
include packaging/install.mk

DIST = rlock-$(VERSION)-$(PLATFORM)
dist: all manual ## build an archive in build/ that installs without Rust
	rm -rf $(BUILD)/$(DIST) && mkdir -p $(BUILD)/$(DIST)/packaging
	cp -R $(addprefix $(BUILD)/,bin lib share) include docs README.md CHANGELOG.md LICENSE-* $(BUILD)/$(DIST)
	cp packaging/*.in packaging/gdb_*.py packaging/install.mk $(BUILD)/$(DIST)/packaging
	printf 'VERSION := %s\nSONAME := %s\nFILTER := %s\nBUILD := .\ninclude packaging/install.mk\n' \
		$(VERSION) $(SONAME) $(FILTER) >$(BUILD)/$(DIST)/Makefile
	tar -C $(BUILD) --owner=0 --group=0 -czf $(BUILD)/$(DIST).tar.gz $(DIST)
	rm -r $(BUILD)/$(DIST)

clean: ## remove everything that was built
	rm -rf build .venv
	$(CARGO) clean
