# `make fuzz` runs each tests/fuzz/fuzz_NAME.c in turn, and `make fuzz-NAME` one of them.
# docs/internals/crash-testing.md describes them.

FUZZ_SECONDS ?= 600
FUZZ_BUILD := $(BUILD)/fuzz
FUZZ_NAMES := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ_FLAGS := -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all
FUZZ_SUPPORT := $(call objects,tests/fuzz/specimen.c tests/fuzz/format_1.c tests/crash/disk.c \
  tools/replay/virtual/*.c)

$(FUZZ_NAMES:%=$(BUILD)/fuzz_%): $(BUILD)/%: $(BUILD)/tests/fuzz/%.o $(FUZZ_SUPPORT) $(SIM) $(CORE)
	$(LINK) -fsanitize=fuzzer -o $@ $^ $(CORE_LIBS) $(TOOL_LIBS)

.PHONY: fuzz $(FUZZ_NAMES:%=fuzz-%)
fuzz:
	@for name in $(FUZZ_NAMES); do $(MAKE) --no-print-directory fuzz-$$name || exit; done

# The corpus is kept for the next run. An input that fails is saved beside it.
$(FUZZ_NAMES:%=fuzz-%): fuzz-%:
	@mk/install-packages fuzz
	@$(SUBMAKE) -s $(FUZZ_BUILD)/fuzz_$* BUILD=$(FUZZ_BUILD) CC=clang SANITIZE='$(FUZZ_FLAGS)' \
	  CFLAGS='-O2 -g'
	@mkdir -p $(FUZZ_BUILD)/corpus/$*
	$(FUZZ_BUILD)/fuzz_$* -max_total_time=$(FUZZ_SECONDS) -timeout=60 -len_control=0 -print_final_stats=1 \
	  -artifact_prefix=$(FUZZ_BUILD)/$*- $(addprefix -dict=,$(wildcard tests/fuzz/$*.dict)) \
	  $(FUZZ_BUILD)/corpus/$*
