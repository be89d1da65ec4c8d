"""Run the command line as `python -m voxtrail`."""

import sys

from voxtrail.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
