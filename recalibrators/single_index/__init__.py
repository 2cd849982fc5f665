"""Single-index models: a linear map followed by a link to the simplex."""
