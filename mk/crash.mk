# The crash simulation. docs/internals/crash-testing.md describes it.

VIRTUAL_OBJECTS := $(call objects,tools/replay/virtual/*.c)
SIMULATE := $(BUILD)/tests/crash/simulate
SIMULATE_OBJECTS := $(filter-out %/test_virtual.o,$(call objects,tests/crash/*.c)) \
  $(VIRTUAL_OBJECTS)
SIMULATE_LIBS := -Wl,--wrap=layout_plan,--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc \
  $(CORE_LIBS)

# One thread runs all the fibers, so ThreadSanitizer has nothing to see.
ifeq ($(findstring thread,$(SANITIZE)),)
TEST_PROGRAMS += $(SIMULATE) $(BUILD)/tests/crash/test_virtual
endif

# The C library copies a sector faster than the compiler's inline code.
$(BUILD)/tests/crash/disk.o: ALL_CFLAGS += -fno-builtin-memcpy

$(SIMULATE): $(SIMULATE_OBJECTS) $(CORE)
	$(LINK) -o $@ $^ $(SIMULATE_LIBS)

$(BUILD)/tests/crash/test_virtual: $(BUILD)/tests/crash/test_virtual.o $(VIRTUAL_OBJECTS)
	$(LINK) -o $@ $^ -lcmocka

# Ends after CUTS cuts or, if it is given, after MINUTES.
CUTS ?= $(if $(MINUTES),0,1000000)
SEED ?= $(shell od -An -N4 -tu4 /dev/urandom | tr -d ' ')000000

.PHONY: torture mutants
torture: $(SIMULATE)
	$(SIMULATE) --seed $(SEED) --cuts $(CUTS) --seconds $$(($(or $(MINUTES),0) * 60))

mutants: $(SIMULATE)
	@$(PYTHON) -m tests.crash.mutants --folder $(BUILD)/mutants --unchanged $(SIMULATE) \
	  --compile='$(subst ','\'',$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS)) -w' \
	  --link='$(SIMULATE_OBJECTS) $(CORE) $(LDFLAGS) $(SIMULATE_LIBS)' $(MUTANTS)

# The engine is built without optimisation, so that gcov's branches are those of the source.
COUNTED := $(patsubst $(BUILD)/%,$(BUILD)/counted/%, \
  $(filter $(BUILD)/core/engine/% $(BUILD)/core/ondisk/%,$(CORE_OBJECTS)))
BRANCH_CUTS ?= 100000

$(BUILD)/counted/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -O0 --coverage -fprofile-update=single -DNDEBUG -w -MMD -MP \
	  -c -o $@ $<

$(BUILD)/counted/simulate: $(SIMULATE_OBJECTS) $(COUNTED) $(CORE)
	$(LINK) --coverage -o $@ $^ $(SIMULATE_LIBS)

.PHONY: branches
branches: $(BUILD)/counted/simulate
	@rm -f $(COUNTED:.o=.gcda)
	$< --seed 1 --cuts $(BRANCH_CUTS)
	@$(PYTHON) -m tests.crash.branches $(COUNTED)
