# Benchmarks. Other files in mk/ add theirs with `bench: bench-NAME`.
# BENCH_ARGS and RACE_ARGS go to the scripts, which explain themselves when given --help.

# Benchmarks that shared the machine would spoil each other.
ifneq ($(filter bench,$(MAKECMDGOALS)),)
.NOTPARALLEL:
endif

BENCHES := bench-hits bench-limits bench-wear bench-terabytes
BENCH_PROGRAMS := $(BUILD)/tests/lab/bench/full_map $(BUILD)/tests/lab/bench/churn
TEST_PROGRAMS += $(BENCH_PROGRAMS)

$(BUILD)/tests/lab/bench/churn: $(call objects,tools/replay/virtual/*.c \
  $(patsubst %,tools/replay/%.c,clients disks drive flash machine))
$(BENCH_PROGRAMS): %: %.o $(CORE)
	$(LINK) -o $@ $(filter %.o,$^) $(CORE) $(CORE_LIBS)

.PHONY: bench $(BENCHES) race race-chart
bench: $(BENCHES)

$(BENCHES): bench-%:
	@mk/install-packages bench
	@$(SUBMAKE) -s all $(RIG_PLUGINS) $(BENCH_PROGRAMS)
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.$* $(BENCH_ARGS)

# LOADS and TRACES are files or folders. `LOADS=` races only the traces.
LOADS ?= tests/lab/loads
RESULTS ?= $(BUILD)/race.jsonl
RACE = HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.race --results $(RESULTS)

race:
	$(if $(LOADS)$(TRACES),,$(error name the traces: make race TRACES=FOLDER, of .spc or .spc.xz files))
	@mk/install-packages race
	@$(SUBMAKE) -s all $(RIG_PLUGINS)
	@$(RACE) $(LOADS) $(TRACES) $(RACE_ARGS)

race-chart:
	@$(RACE) --caches '' --chart docs/admin/race.svg $(RACE_ARGS)
