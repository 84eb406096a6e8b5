# The engine on modelled disks in virtual time: a race in seconds. See docs/internals/replay.md.
TEST_PROGRAMS += $(BUILD)/replay

$(BUILD)/replay: $(call objects,tools/replay/*.c tools/replay/virtual/*.c) $(SIM) $(CORE)
	$(LINK) -o $@ $^ $(CORE_LIBS) $(TOOL_LIBS)

# The race's disks are the same two models. The plugin compiles them itself, as it is never sanitized.
DISK_MODELS := tools/replay/drive.c tools/replay/flash.c
DISK_PLUGIN := $(filter %/disk.so,$(RIG_PLUGINS))
$(DISK_PLUGIN): $(DISK_MODELS) $(DISK_MODELS:.c=.h)
$(DISK_PLUGIN): private ALL_CFLAGS += $(DISK_MODELS)

$(BUILD)/tests/unit/test_disk_models: $(call objects,$(DISK_MODELS))
