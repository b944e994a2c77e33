# Installs what is in $(BUILD). The source tree and the archive from `make dist` both include this.
PREFIX ?= /usr/local
LIBDIR ?= lib

# A relative PREFIX counts from here, and a relative LIBDIR from PREFIX.
prefix := $(if $(filter /%,$(firstword $(PREFIX))),,$(CURDIR)/)$(PREFIX)
libdir := $(if $(filter /%,$(firstword $(LIBDIR))),,$(prefix)/)$(LIBDIR)
to := $(DESTDIR)$(prefix)
to_lib := $(DESTDIR)$(libdir)
from_prefix = realpath -ms --relative-to="$(prefix)/lib" "$(libdir)"

# Outside /usr, a program that is linked with rlock-pthread is told where the library is.
run_path := $(if $(filter /usr /usr/,$(prefix)),,-Wl,-rpath,$${libdir})
# gdb loads a library's script from the library's own path under this folder.
to_gdb := $(to)/share/gdb/auto-load$(libdir)
gdb_links := $(SONAME)-gdb.py librlock_preload.so-gdb.py
short_names := $(foreach lock,spin ticket futex_mutex,$(addprefix $(lock)_,lock trylock unlock)) \
	futex_mutex_timedlock futex_mutex_clocklock

# Fills in a template. Paths are relative to the installed file, so the tree can be moved.
fill = sed -e 's|@VERSION@|$(VERSION)|; s|@SONAME@|$(SONAME)|; s|@RUN_PATH@|$(run_path)|' \
	-e "s|@PREFIX_FROM_LIBDIR@|$$(realpath -ms --relative-to="$(libdir)" "$(prefix)")|" \
	packaging/$(notdir $(1)).in | install -D -m 644 /dev/stdin "$(to_lib)/$(1)"

.PHONY: install uninstall

install: ## install into PREFIX (default /usr/local); also takes LIBDIR and DESTDIR
	install -D -t "$(to)/bin" $(BUILD)/bin/rlock
	install -D -m 644 -t "$(to)/include" include/rlock.h include/rlock.hpp include/rlock_pthread.h
	install -D -m 644 -t "$(to_lib)" $(BUILD)/lib/librlock.a
	install -t "$(to_lib)" $(BUILD)/lib/$(SONAME)
	ln -sf $(SONAME) "$(to_lib)/librlock.so"
	if [ -e $(BUILD)/lib/$(FILTER) ]; then install -t "$(to_lib)" $(BUILD)/lib/$(FILTER); fi
	@# rlock looks for the preload library in PREFIX/lib.
	if [ -e $(BUILD)/lib/librlock_preload.so ]; then \
		install -t "$(to_lib)" $(BUILD)/lib/librlock_preload.so && mkdir -p "$(to)/lib" && \
		{ [ "$(to)/lib" -ef "$(to_lib)" ] || \
			ln -sf "$$($(from_prefix))/librlock_preload.so" "$(to)/lib/librlock_preload.so"; }; \
	fi
	$(call fill,pkgconfig/rlock.pc)
	if [ -e $(BUILD)/lib/librlock_preload.so ]; then $(call fill,pkgconfig/rlock-pthread.pc); fi
	$(call fill,cmake/rlock/rlockConfig.cmake)
	$(call fill,cmake/rlock/rlockConfigVersion.cmake)
	install -D -m 644 packaging/gdb_loader.py "$(to)/share/rlock/rlock-gdb.py"
	install -m 644 -t "$(to)/share/rlock" packaging/gdb_locks.py
	mkdir -p "$(to_gdb)"
	for link in $(gdb_links); do ln -sfr "$(to)/share/rlock/rlock-gdb.py" "$(to_gdb)/$$link" || exit; done
	cd $(BUILD) && for folder in $$(find share -type f -printf '%h\n' | sort -u); do \
		install -D -m 644 -t "$(if $(filter /%,$(firstword $(to))),,$(CURDIR)/)$(to)/$$folder" \
			$$folder/* || exit; \
	done

uninstall: ## remove what install put there; takes the same variables
	rm -f "$(to)/bin/rlock" $(foreach name,rlock.h rlock.hpp rlock_pthread.h,"$(to)/include/$(name)")
	rm -f $(foreach name,librlock.a librlock.so $(SONAME) $(FILTER) librlock_preload.so \
		pkgconfig/rlock.pc pkgconfig/rlock-pthread.pc,"$(to_lib)/$(name)") "$(to)/lib/librlock_preload.so"
	rm -rf "$(to_lib)/cmake/rlock" "$(to)/share/rlock"
	rm -f $(foreach link,$(gdb_links),"$(to_gdb)/$(link)")
	rm -f $(foreach name,$(short_names),"$(to)/share/man/man3/$(name).3")
	rm -f "$(to)"/share/man/man[13]/rlock.[13] "$(to)"/share/man/man[13]/rlock[-_]*.[13]
	rm -f "$(to)/share/bash-completion/completions/rlock" "$(to)/share/zsh/site-functions/_rlock" \
		"$(to)/share/fish/vendor_completions.d/rlock.fish"
