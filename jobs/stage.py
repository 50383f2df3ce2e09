"""One stage for each task of a scheduler: `spark-submit jobs/stage.py compare link A B --out DIR --work PATH`.

The stages are pilot, compare, merge, sample and decide. Each takes up what the earlier ones left in the work location.
"""

import sys

from sparklink.cli.main import run

if __name__ == "__main__":
    if len(sys.argv) < 3:
        print(__doc__, file=sys.stderr)
        sys.exit(2)
    stage, *command = sys.argv[1:]
    sys.exit(run(command if stage == "decide" else [*command, "--stop-after", stage]))
