# Compares the policies with libCacheSim on public traces. docs/admin/policies.md describes them.
.PHONY: compare-policies
compare-policies: $(BUILD)/hybridctl
	$(if $(TRACES),,$(error name the folder that holds the traces: make $@ TRACES=FOLDER))
	HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.compare_policies "$(TRACES)"
