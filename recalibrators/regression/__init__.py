"""Smooth Brenier regression: least squares over the gradients of smooth convex functions."""
