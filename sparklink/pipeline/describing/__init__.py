"""What a run says of itself: summary.json, model.json and the warnings."""
