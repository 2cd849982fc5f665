"""All that knows the paper's numbers: its studies, tables and figures, and the regression check."""
