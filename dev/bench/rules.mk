# The benchmark, for the Makefile to include.

.PHONY: bench figures

# Only a chart needs a package, matplotlib, and so only a chart needs the environment.
DRAWS_CHART := $(filter --chart% --publish,$(BENCH))

bench: all $(if $(DRAWS_CHART),.venv/ready) ## measure beside the peers; pass options in BENCH="..."
	$(if $(DRAWS_CHART),$(VENV)/python,$(PYTHON)) -m dev.bench $(BENCH)

figures: all .venv/ready ## measure and simulate everything, and write the figures into the docs
	@mkdir -p build/bench
	$(VENV)/python -m dev.bench --publish --json build/bench/published.json $(BENCH)
	$(VENV)/python -m dev.bench simulated publish
