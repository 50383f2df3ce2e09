"""The steps that a job can name under `clean`. Each takes folded text, and gives text."""
