"""The models of the five papers. Each module opens with its likelihood and priors."""
