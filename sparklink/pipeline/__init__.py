"""The stages of a linkage, each written once for both engines. Start at `run.py`, then `one_pass.py`."""
