"""Predictions, which are scores and labels: finding them in a file, and calibrating that file."""
