"""Data sets to benchmark on: the catalogue, OpenML, the bundled copies and people's own files."""
