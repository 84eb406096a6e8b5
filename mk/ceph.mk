# The cache over Ceph RBD, on a one-node cluster that listens only on loopback.
.PHONY: check-ceph
check-ceph:
	@mk/install-packages ceph
	@$(SUBMAKE) -s all
	HYBRID_BUILD=$(BUILD) $(PYTHON) -m pytest -q tests/devices/check_ceph.py
