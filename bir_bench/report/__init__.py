"""From result rows to statistics, tables, figures and one HTML page."""
