"""Judging predictions and calibrators: what `evaluate` and `compare` compute."""
