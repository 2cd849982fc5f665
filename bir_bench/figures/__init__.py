"""Drawing. Each function returns a matplotlib figure, and computes nothing that a table reports."""
