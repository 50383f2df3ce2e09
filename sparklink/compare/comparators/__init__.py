"""The ways to compare two values."""
