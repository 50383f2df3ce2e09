"""The stages of a linkage, each written once for both engines. Start at `run.py`, then `scoring/one_pass.py`."""
