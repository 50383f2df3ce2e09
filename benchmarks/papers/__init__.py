"""The studies of the five papers, one module each."""
