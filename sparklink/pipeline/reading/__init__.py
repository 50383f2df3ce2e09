"""From sources to the shards of clean records that are to be compared."""
