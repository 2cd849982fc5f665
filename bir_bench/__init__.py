"""The command line that benchmarks `recalibrators` and applies it to people's own predictions."""
