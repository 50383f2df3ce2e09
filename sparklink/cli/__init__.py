"""The command line. Each command imports the libraries only when it runs, so that --help is quick."""
