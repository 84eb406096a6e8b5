# `make install`, `make uninstall` and `make deb`, which docs/admin/install.md describes, and the
# checks on other machines than this one, which docs/internals/testing.md describes.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
DOCDIR ?= $(DATADIR)/doc/nbdkit-hybrid
HELPERDIR ?= $(PREFIX)/libexec/nbdkit-hybrid
SYSTEMDDIR ?= $(PREFIX)/lib/systemd
UDEVDIR ?= $(PREFIX)/lib/udev/rules.d

# nbdkit and initramfs-tools do not look in /usr/local. Under a private PREFIX all stays inside it.
IS_SYSTEM := $(filter /usr /usr/local,$(PREFIX:/=))
NBDKIT_PLUGINS = $(shell pkg-config --variable=plugindir nbdkit)
PLUGINDIR ?= $(if $(IS_SYSTEM),$(NBDKIT_PLUGINS),$(LIBDIR)/nbdkit/plugins)
INITRAMFSDIR ?= $(if $(filter /usr/local,$(IS_SYSTEM)),/etc,$(DATADIR))/initramfs-tools/hooks

HELPER := $(BUILD)/systemd/nbdkit-hybrid-helper
all: $(HELPER)
TEST_PROGRAMS += $(HELPER)
$(HELPER): $(call objects,systemd/helper/*.c) $(CORE)
	$(LINK) -o $@ $^ -lm -lxxhash

# Calls $(1) with the mode, the source and the destination of each installed file.
define each_installed
$(call $(1),755,$(BUILD)/hybridctl,$(BINDIR)/hybridctl)
$(call $(1),644,$(BUILD)/nbdkit-hybrid-plugin.so,$(PLUGINDIR)/nbdkit-hybrid-plugin.so)
$(call $(1),644,$(BUILD)/libhybrid.so.1,$(LIBDIR)/libhybrid.so.1)
$(call $(1),644,include/hybrid.h,$(INCLUDEDIR)/hybrid.h)
$(call $(1),644,core/library/hybrid.pc.in,$(LIBDIR)/pkgconfig/hybrid.pc)
$(call $(1),755,$(HELPER),$(HELPERDIR)/helper)
$(call $(1),755,systemd/instance,$(HELPERDIR)/instance)
$(call $(1),644,systemd/nbdkit-hybrid@.service.in,$(SYSTEMDDIR)/system/nbdkit-hybrid@.service)
$(call $(1),644,systemd/nbdkit-hybrid-hold@.service.in,$(SYSTEMDDIR)/system/nbdkit-hybrid-hold@.service)
$(call $(1),755,systemd/generator.in,$(SYSTEMDDIR)/system-generators/nbdkit-hybrid-generator)
$(call $(1),644,systemd/63-nbdkit-hybrid.rules.in,$(UDEVDIR)/63-nbdkit-hybrid.rules)
$(call $(1),755,systemd/initramfs-hook.in,$(INITRAMFSDIR)/nbdkit-hybrid)
$(call $(1),644,tools/hybridctl/completion.bash,$(DATADIR)/bash-completion/completions/hybridctl)
$(call $(1),644,plugin/nbdkit-hybrid-plugin.1,$(MANDIR)/man1/nbdkit-hybrid-plugin.1)
$(call $(1),644,tools/hybridctl/hybridctl.8,$(MANDIR)/man8/hybridctl.8)
$(foreach file,README.md CONTRIBUTING.md $(wildcard docs/*/*.md docs/*/*.svg examples/*.c),
$(call $(1),644,$(file),$(DOCDIR)/$(file)))
$(call $(1),644,systemd/example.conf,$(DOCDIR)/examples/example.conf)
endef

FILL_IN = sed -i -e 's|@version@|$(VERSION)|g; s|@libdir@|$(LIBDIR)|g' \
  -e 's|@includedir@|$(INCLUDEDIR)|g; s|@helperdir@|$(HELPERDIR)|g' \
  -e 's|@plugindir@|$(PLUGINDIR)|g; s|@udevdir@|$(UDEVDIR)|g'
define install_file
install -D -m $(1) $(2) "$(DESTDIR)$(3)"
$(if $(filter %.in,$(2)),@$(FILL_IN) "$(DESTDIR)$(3)")
endef
remove_file = rm -f "$(DESTDIR)$(3)"

# Only the running system's own directories have anything to be told.
REFRESH = $(if $(DESTDIR),,$(if $(IS_SYSTEM),ldconfig && \
  if [ -d /run/systemd/system ]; then systemctl daemon-reload && udevadm control --reload; fi))

.PHONY: install uninstall deb check-boot
install: all
	$(call each_installed,install_file)
	ln -sf libhybrid.so.1 "$(DESTDIR)$(LIBDIR)/libhybrid.so"
	$(REFRESH)

uninstall:
	$(if $(IS_SYSTEM),@DPKG_ROOT="$(DESTDIR)" sh debian/prerm remove)
	$(call each_installed,remove_file)
	rm -f "$(DESTDIR)$(LIBDIR)/libhybrid.so"
	@for own in "$(DESTDIR)$(HELPERDIR)" $(foreach folder,docs/admin docs/internals docs examples, \
	  "$(DESTDIR)$(DOCDIR)"/$(folder)) "$(DESTDIR)$(DOCDIR)"; \
	  do [ ! -d "$$own" ] || rmdir --ignore-fail-on-non-empty "$$own"; done
	$(REFRESH)

# dpkg writes beside the source and into it, so it gets a copy, and none of this make's variables.
deb:
	@mk/install-packages deb
	@mkdir -p $(BUILD)
	@set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; mkdir "$$work/source"; \
	  tar -c --exclude=./.git --exclude='./build*' --exclude='./$(BUILD)' . | tar -xC "$$work/source"; \
	  (cd "$$work/source" && env -i PATH="$$PATH" DEB_BUILD_OPTIONS="$$DEB_BUILD_OPTIONS noautodbgsym" \
	    dpkg-buildpackage --build=binary --no-sign); \
	  rm -f $(BUILD)/nbdkit-hybrid_*.deb; mv "$$work"/*.deb $(BUILD)
	@echo "Install it with: sudo apt install $(if $(filter /%,$(BUILD)),,./)$$(ls $(BUILD)/nbdkit-hybrid_*.deb)"

check-boot: deb
	@mk/install-packages python3-pytest python3-pytest-timeout python3-libnbd mmdebstrap \
	  qemu-system-x86 e2fsprogs
	HYBRID_BUILD=$(BUILD) $(PYTHON) -m pytest -v -x --timeout=3600 tests/boot/story.py $(PYTEST_ARGS)

# The guest tests under the kernel of another Debian release: check-kernel-trixie is Debian 13.
check-kernel-%:
	@mk/install-packages check
	GUEST_RELEASE=$* $(MAKE) --no-print-directory test-all PYTEST_ARGS="-m guest $(PYTEST_ARGS)"

# Why the unit runs as many threads and connections as it does.
.PHONY: bench-threads
bench: bench-threads
bench-threads:
	@mk/install-packages bench
	@$(SUBMAKE) -s all $(RIG_PLUGINS)
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.threads $(BENCH_ARGS)
