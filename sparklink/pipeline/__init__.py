"""The stages of a linkage, each written once for both engines. `linkage.py` is the place to start."""
