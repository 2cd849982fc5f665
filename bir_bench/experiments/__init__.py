"""Experiments: settings, base models, units of work, and the runner that caches and spreads them."""
