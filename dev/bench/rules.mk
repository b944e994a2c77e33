# The benchmark, for the Makefile to include.

.PHONY: bench figures

bench: all ## measure beside the peers; pass options in BENCH="..."
	$(PYTHON) -m dev.bench $(BENCH)

figures: all ## measure and simulate everything, and write the figures into the docs
	@mkdir -p build/bench
	$(PYTHON) -m dev.bench --publish --json build/bench/published.json $(BENCH)
	$(PYTHON) -m dev.bench simulated publish
