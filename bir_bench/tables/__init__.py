"""From result rows to statistics, and from those to tables in every format."""
