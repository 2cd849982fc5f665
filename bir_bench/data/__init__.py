"""What studies run on: data sets from OpenML, the package or a file, and stored predictions."""
