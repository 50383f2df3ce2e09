"""What can be done with a finished result: check it, explain it, decide again, and estimate from it."""
