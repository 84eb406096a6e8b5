# Builds the product. Tests, benchmarks and packaging have a file each in mk/.
VERSION := 1.0.0
BUILD ?= build
CFLAGS ?= -O2 -g

CORE_PACKAGES := liburing libxxhash libnbd blkid
TOOL_PACKAGES := libarchive json-c

WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion -Wformat=2 -Wundef -Wvla \
  -Wstrict-prototypes -Wmissing-prototypes $(if $(WERROR),-Werror)
ALL_CPPFLAGS = -I. -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DHYBRID_VERSION='"$(VERSION)"' \
  $(PACKAGE_CFLAGS) $(CPPFLAGS)
ALL_CFLAGS = -std=gnu11 -fPIC -fvisibility=hidden -pthread $(WARNINGS) $(SANITIZE) $(CFLAGS)
LINK = $(CC) $(ALL_CFLAGS) $(LDFLAGS) -Wl,--as-needed

PACKAGE_CFLAGS := $(shell pkg-config --silence-errors --cflags $(CORE_PACKAGES) $(TOOL_PACKAGES))
CORE_LIBS := $(shell pkg-config --silence-errors --libs $(CORE_PACKAGES)) -lm
TOOL_LIBS := $(shell pkg-config --silence-errors --libs $(TOOL_PACKAGES))

objects = $(patsubst %.c,$(BUILD)/%.o,$(wildcard $(1)))
CORE_OBJECTS := $(call objects,core/*/*.c core/*/*/*.c policies/*.c policies/*/*.c)
SIM_OBJECTS := $(call objects,tools/sim/*.c tools/sim/*/*.c tools/trace/*.c)
CORE := $(BUILD)/libcore.a
SIM := $(BUILD)/libsim.a
PRODUCTS := $(BUILD)/nbdkit-hybrid-plugin.so $(BUILD)/hybridctl $(BUILD)/libhybrid.so

.PHONY: all clean
all: $(PRODUCTS)

$(BUILD)/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

$(CORE): $(CORE_OBJECTS)
$(SIM): $(SIM_OBJECTS)
$(CORE) $(SIM):
	@rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/nbdkit-hybrid-plugin.so: $(call objects,plugin/*.c) $(CORE)
	$(LINK) -shared -o $@ $^ $(CORE_LIBS)

$(BUILD)/hybridctl: $(call objects,tools/hybridctl/*.c) $(SIM) $(CORE)
	$(LINK) -o $@ $^ $(CORE_LIBS) $(TOOL_LIBS)

$(BUILD)/libhybrid.so.1: $(BUILD)/core/library/hybrid.o $(CORE) core/library/hybrid.map
	$(LINK) -shared -Wl,-soname,$(@F) -Wl,--no-undefined -Wl,--version-script=$(filter %.map,$^) \
	  -o $@ $(filter-out %.map,$^) $(CORE_LIBS)

$(BUILD)/libhybrid.so: $(BUILD)/libhybrid.so.1
	ln -sf $(<F) $@

clean:
	rm -rf $(BUILD)

include $(wildcard mk/*.mk)
-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
