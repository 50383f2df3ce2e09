"""From counts of patterns to probabilities of links. Arrays in, arrays out."""
