"""People's files: every table is read and written here, whatever its format."""
