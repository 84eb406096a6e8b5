# The simulator's speed. TRACE=FILE times that trace instead of a generated one.

.PHONY: bench bench-sim
bench: bench-sim

bench-sim:
	@mk/install-packages bench
	@$(SUBMAKE) -s $(BUILD)/hybridctl
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.bench.sim $(TRACE)
