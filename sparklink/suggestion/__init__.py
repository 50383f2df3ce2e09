"""A job, worked out from the first records of each file."""
