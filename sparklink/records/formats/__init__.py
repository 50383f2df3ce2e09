"""From a path, table or DataFrame to batches of raw columns."""
