"""Checks `lab.explore` against Spin, a model checker that shares no code with it."""
