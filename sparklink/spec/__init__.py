"""The job: what to compare, and how to link."""
