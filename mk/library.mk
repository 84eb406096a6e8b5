# Programs that use libhybrid as an outside program does: by hybrid.h and the shared library.
LIBRARY_USERS := $(BUILD)/examples/reread $(BUILD)/tests/lab/bench/ram
TEST_PROGRAMS += $(BUILD)/examples/reread

$(LIBRARY_USERS): $(BUILD)/%: %.c include/hybrid.h $(BUILD)/libhybrid.so
	@mkdir -p $(@D)
	$(LINK) -D_GNU_SOURCE -Iinclude -o $@ $< -L$(BUILD) -lhybrid \
	  -Xlinker -rpath -Xlinker '$(abspath $(BUILD))'

lint-tidy: ALL_CPPFLAGS += -Iinclude

.PHONY: bench bench-ram
bench: bench-ram
bench-ram: $(BUILD)/tests/lab/bench/ram
	@$< $(BUILD)/bench-ram.img
