.PHONY: demo
demo:
	@mk/install-packages demo
	@echo "Building..."
	@$(SUBMAKE) -s all $(RIG_PLUGINS)
	@HYBRID_BUILD=$(BUILD) $(PYTHON) -m tests.lab.demo
