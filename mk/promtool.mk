# promtool checks `hybridctl status --prometheus`. Debian ships it with the Prometheus server, which
# would start on installation, so the one program is unpacked instead. Without it that test skips.
PROMTOOL := $(BUILD)/prometheus/promtool

check: $(if $(shell command -v promtool),,$(PROMTOOL))

$(PROMTOOL):
	@mkdir -p $(@D)
	@echo "Unpacking promtool from Debian's prometheus package into $(@D)"
	@[ -n "$$(apt-cache show prometheus 2>/dev/null)" ] || mk/install-packages --update || true
	@(cd $(@D) && apt-get -qq download prometheus && dpkg-deb --fsys-tarfile prometheus_*.deb | \
	  tar -x --strip-components=3 ./usr/bin/promtool) || echo "promtool is not available"
	@rm -f $(@D)/*.deb
