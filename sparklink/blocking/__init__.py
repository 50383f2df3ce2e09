"""Which pairs are compared, and how that work is cut into tasks."""
