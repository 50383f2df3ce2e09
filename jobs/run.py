"""The whole command line under spark-submit: `spark-submit jobs/run.py link A B --out DIR`."""

from sparklink.cli.main import main

if __name__ == "__main__":
    main()
