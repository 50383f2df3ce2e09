"""The Gibbs sampler over matchings that the record-level models share, with its prior, moves and diagnostics."""
