"""From two sets of records to candidates with probabilities. `one_pass` runs the stages in order."""
