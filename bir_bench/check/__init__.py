"""The regression check: recomputed numbers against the paper's, and against our own."""
