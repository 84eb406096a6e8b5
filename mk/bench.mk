# Benchmarks. Other files in mk/ add theirs with `bench: bench-NAME`.
# BENCH_ARGS and RACE_ARGS go to the scripts, which explain themselves when given --help.

# Benchmarks that shared the machine would spoil each other.
ifneq ($(filter bench,$(MAKECMDGOALS)),)
.NOTPARALLEL:
endif

.PHONY: bench bench-hits bench-limits race
bench: bench-hits bench-limits

bench-hits bench-limits: bench-%:
	@mk/install-packages bench
	@$(SUBMAKE) -s all $(RIG_PLUGINS)
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.$* $(BENCH_ARGS)

race:
	$(if $(TRACES),,$(error name the traces: make race TRACES=FOLDER, of .spc or .spc.xz files))
	@mk/install-packages race
	@$(SUBMAKE) -s all $(RIG_PLUGINS)
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.race $(TRACES) $(RACE_ARGS)
