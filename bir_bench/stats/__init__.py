"""From result rows to marks, ranks and head-to-heads. Nothing here writes text."""
