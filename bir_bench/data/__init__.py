"""What studies run on: data sets (features and labels) and predictions (scores and labels)."""
