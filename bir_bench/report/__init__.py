"""The HTML page, and the files in results/."""
