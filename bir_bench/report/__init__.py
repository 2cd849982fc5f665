"""Results as text, Markdown, LaTeX, figures and an HTML page."""
