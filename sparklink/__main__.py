"""`python -m sparklink`."""

from sparklink.cli.main import main

main()
