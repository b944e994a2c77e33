# The wheel and the Debian packages. docs/reference/install.md says what each holds.

.PHONY: wheel wheel-data manylinux deb test-packages

# maturin does not know that build_backend.py calls it.
export MATURIN_NO_MISSING_BUILD_BACKEND_WARNING := 1

# What build_backend.py adds to every wheel. pip installs `data` into the prefix that gets `scripts`
# as its bin/, so the command finds the library as it does after `make install`.
wheel-data: $(if $(ON_MUSL),,$(BUILD)/bin/rlock $(BUILD)/lib/librlock_preload.so)
ifndef ON_MUSL
	install -D -t "$(DESTDIR)/scripts" $(BUILD)/bin/rlock
	install -D -t "$(DESTDIR)/data/lib" $(BUILD)/lib/librlock_preload.so
endif

# A binary runs on the glibc that it was linked against, or a later one.
OLDEST_GLIBC := 2.28
MANYLINUX := build/manylinux
CONDA_PLATFORM := linux-$(ARCH:x86_64=64)
MANYLINUX_CC := $(MANYLINUX)/toolchain/bin/$(ARCH)-conda-linux-gnu-gcc
FOR_MANYLINUX := BUILD=$(MANYLINUX) CARGO_TARGET_DIR=$(MANYLINUX)/cargo CC="$(CURDIR)/$(MANYLINUX_CC)" \
	CARGO_TARGET_$(shell echo $(ARCH) | tr a-z A-Z)_UNKNOWN_LINUX_GNU_LINKER="$(CURDIR)/$(MANYLINUX_CC)"
WHEEL_TOOLS := $(MANYLINUX)/$(PY_TAG)/bin
CONDA ?= micromamba

# The specs file would put the toolchain's folder into the run path of all that it links.
$(MANYLINUX_CC):
	$(CONDA) create --quiet --yes --prefix "$(CURDIR)/$(MANYLINUX)/toolchain" --override-channels \
		--channel conda-forge gcc_impl_$(CONDA_PLATFORM)=13 sysroot_$(CONDA_PLATFORM)=$(OLDEST_GLIBC)
	rm $(MANYLINUX)/toolchain/lib/gcc/*/*/specs

$(WHEEL_TOOLS)/auditwheel:
	$(PYTHON) -m venv $(dir $(WHEEL_TOOLS))
	$(WHEEL_TOOLS)/pip install --quiet 'auditwheel>=6,<7' patchelf

manylinux: | $(MANYLINUX_CC) ## build the libraries and the command for glibc 2.28, into build/manylinux/
	$(FOR_MANYLINUX) $(MAKE) --no-print-directory all

# auditwheel gives the wheel its tag, and fails if any file in it needs a later glibc.
wheel: $(WHEEL_TOOLS)/auditwheel | $(MANYLINUX_CC) ## build a manylinux wheel in build/, with the rlock command
	rm -rf $(MANYLINUX)/untagged
	$(FOR_MANYLINUX) $(WHEEL_TOOLS)/pip wheel --quiet --no-deps --wheel-dir $(MANYLINUX)/untagged .
	PATH="$(CURDIR)/$(WHEEL_TOOLS):$$PATH" auditwheel repair --only-plat --wheel-dir build \
		--plat manylinux_$(subst .,_,$(OLDEST_GLIBC))_$(ARCH) $(MANYLINUX)/untagged/*.whl

DEB := build/deb
MAINTAINER ?= The rlock authors <nobody@localhost>

# dpkg-buildpackage wants debian/ at the top of the source, and writes beside it, so it gets a copy.
deb: ## build Debian packages in build/
	rm -rf $(DEB)/source $(DEB)/*rlock* && mkdir -p $(DEB)/source
	tar -c --exclude=./build --exclude='./.*' --exclude-caches-all . | tar -x -C $(DEB)/source
	cp -R packaging/debian $(DEB)/source
	sed -i 's/@VERSION@/$(VERSION)/; s/@MAINTAINER@/$(MAINTAINER)/; s/@DATE@/'"$$(date -R)/" \
		$(DEB)/source/debian/changelog $(DEB)/source/debian/control
	cd $(DEB)/source && MAKEFLAGS= CARGO_TARGET_DIR=../cargo dpkg-buildpackage --build=binary --no-sign
	cp $(DEB)/*deb build

test-packages: .venv/ready ## build the wheel and the Debian packages, and test them
	$(VENV)/pytest tests/linking/packages.py
