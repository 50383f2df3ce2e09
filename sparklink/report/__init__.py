"""Results as pages: HTML and SVG from templates, with no script and nothing to fetch."""
