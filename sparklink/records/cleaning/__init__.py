"""From a raw column to clean values, and to what its counts say of it."""
