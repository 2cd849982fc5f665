"""Brenier isotonic regression: exact transport, the descent on its support, and the estimators."""
