# `make check` and its parts. docs/internals/testing.md describes them.

# Debian's interpreter: only it sees python3-libnbd.
PYTHON ?= /usr/bin/python3
JOBS ?= $(shell nproc)
# Tests spend much of their time waiting for a disk or a timer.
TEST_JOBS ?= $(shell echo $$(($(JOBS) * 2)))
PYTEST_ARGS ?=
# pkg-config is asked when the Makefile is read, so what follows an installation needs a new make.
SUBMAKE = $(MAKE) --no-print-directory -j$(JOBS)

UNIT_TESTS := $(patsubst %.c,$(BUILD)/%,$(wildcard tests/unit/test_*.c))
UNIT_SUPPORT := $(call objects,$(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c)))
RIG_PLUGINS := $(patsubst %.c,$(BUILD)/%.so,$(wildcard tests/lab/rig/*.c))

# Other files in mk/ add what their tests need: `TEST_PROGRAMS += $(BUILD)/...`.
TEST_PROGRAMS += $(PRODUCTS) $(UNIT_TESTS) $(RIG_PLUGINS)

$(BUILD)/libunit.a: $(UNIT_SUPPORT)
	@mkdir -p $(@D) && rm -f $@
	$(AR) rcs $@ $^

$(UNIT_TESTS): %: %.o $(BUILD)/libunit.a $(SIM) $(CORE)
	$(LINK) -o $@ $(filter %.o,$^) $(filter %.a,$^) $(CORE_LIBS) $(TOOL_LIBS) -lcmocka

# These stand in for hardware, so they are never sanitized.
$(RIG_PLUGINS): $(BUILD)/%.so: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(filter-out $(SANITIZE),$(ALL_CFLAGS)) $(LDFLAGS) -shared -o $@ $< -lm

.PHONY: test-programs
.SECONDEXPANSION:
test-programs: $$(TEST_PROGRAMS)

# ---- Linters ----

LINT_FILES ?= $(shell find . -type f -not -path './.git/*' -not -path './build*' \
  -not -path './$(BUILD)/*' -not -path '*_cache/*' -not -path '*/__pycache__/*' \
  -not -path './debian/*/*' -printf '%P\n')
scripts_of = $(shell awk 'FNR == 1 {if (/^.!.*$(1)/) print FILENAME; nextfile}' $(LINT_FILES))
C_FILES = $(filter %.c %.h,$(LINT_FILES))
SHELL_FILES = $(sort $(filter %.sh %.bash,$(LINT_FILES)) $(call scripts_of,sh$$))
PYTHON_FILES = $(sort $(filter %.py,$(LINT_FILES)) $(call scripts_of,python3$$))
TYPED_FILES = $(filter-out tests/%,$(PYTHON_FILES)) \
  $(filter-out tests/lab/test_%,$(filter tests/lab/%,$(PYTHON_FILES)))
# $(call on_files,COMMAND,FILES)
on_files = @echo "$(firstword $(1)): $(words $(2)) files"; $(if $(strip $(2)),$(1) $(2))

LINTERS := lint-includes lint-format lint-tidy lint-shell lint-flake8 lint-mypy
.PHONY: lint $(LINTERS)
lint:
	@mk/install-packages lint
	@$(SUBMAKE) -k $(LINTERS)

# The rules concern pairs of files, so this reads the whole tree whatever LINT_FILES says.
lint-includes:
	@echo "includes: the whole tree"; $(PYTHON) mk/check_includes.py
lint-format:
	$(call on_files,clang-format --dry-run --Werror,$(C_FILES))
lint-tidy:
	@echo "clang-tidy: $(words $(filter %.c,$(C_FILES))) files"
	@echo $(filter %.c,$(C_FILES)) | xargs -r -n1 | xargs -r -P$(JOBS) -I{} \
	  clang-tidy --quiet {} -- $(ALL_CPPFLAGS) -std=gnu11 -fno-caret-diagnostics
lint-shell:
	$(call on_files,shellcheck -x,$(SHELL_FILES))
lint-flake8:
	$(call on_files,flake8,$(PYTHON_FILES))
lint-mypy:
	$(call on_files,mypy --no-error-summary,$(TYPED_FILES))

# ---- Tests ----

FLAGS_asan := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
FLAGS_tsan := -fsanitize=thread
SELECT_asan := not (unsanitized or guest)
SELECT_tsan := concurrent and $(SELECT_asan)
REPORTS := $(BUILD)/reports

# $(call pytest,BUILD FOLDER,SANITIZER,NAME OF THE REPORT)
pytest = HYBRID_BUILD=$(1) HYBRID_SANITIZER=$(2) $(PYTHON) -m pytest -q -n $(TEST_JOBS) \
  --junitxml=$(REPORTS)/$(3).xml $(if $(2),-m '$(SELECT_$(2))') $(PYTEST_ARGS)

# The quick loop must stay under a minute on two cores. It takes a little of every part, and leaves
# out what mostly waits for a real disk.
QUICK_TESTS := tests/unit -k 'not (device_contract or local_device or remote_device)' \
  tests/crash/test_crash.py::test_random_cuts_and_faults \
  tests/crash/test_crash.py::test_each_ordering_rule_has_a_mutant_that_still_applies \
  tests/engine/test_cleaning.py tests/engine/test_format_1.py tests/plugin/test_plugin.py \
  tests/hybridctl tests/library tests/lint tests/sim/test_sim_model.py \
  tests/trace/test_sim_understanding.py tests/system/test_manuals.py

.PHONY: check test test-all test-asan test-tsan
# PYTEST_ARGS chooses among all the tests, not only the quick ones.
test:
	@$(SUBMAKE) -s test-programs
	@$(call pytest,$(BUILD),,$@) $(if $(PYTEST_ARGS),,$(QUICK_TESTS))
	@$(if $(PYTEST_ARGS),,printf '%s\n' 'Those were the quick tests. To run more:' \
	  '  make test PYTEST_ARGS=tests/faults   any tests, by folder, file or -k' \
	  '  make test-all                        all of them' \
	  '  make check                           all of them, with linters and sanitizers')

test-all:
	@$(SUBMAKE) -s test-programs
	$(call pytest,$(BUILD),,$@)

test-asan test-tsan: test-%:
	@$(SUBMAKE) -s test-programs BUILD=$(BUILD)/$* SANITIZE='$(FLAGS_$*)' CFLAGS='-O1 -g'
	$(call pytest,$(BUILD)/$*,$*,$@)

check:
	@mk/install-packages check
	@$(PYTHON) tests/support/stages.py $(REPORTS) lint test-all test-asan test-tsan -- \
	  $(MAKE) --no-print-directory WERROR=1
