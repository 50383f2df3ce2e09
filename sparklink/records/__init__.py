"""Reading files and turning their columns into clean values."""
