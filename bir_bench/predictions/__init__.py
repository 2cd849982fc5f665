"""People's own predictions: reading them, and evaluating, comparing and applying calibrators."""
