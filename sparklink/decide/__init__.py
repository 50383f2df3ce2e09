"""From probabilities to decisions. Arrays in, arrays out."""
