# The check of lab.explore against Spin, for the Makefile to include.

.PHONY: spin
spin: test-python-build ## check the lab's search against the model checker Spin
	$(PY_BIN)/python -m dev.spin
