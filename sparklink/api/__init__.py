"""What Python programs call. The public names are those that the package itself exports."""
