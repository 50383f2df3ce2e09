"""From records to counts of agreement patterns. Arrays in, arrays out."""
