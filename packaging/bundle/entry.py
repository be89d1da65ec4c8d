"""Where the stand-alone application starts."""

import sys
from multiprocessing import freeze_support

if __name__ == "__main__":
    freeze_support()  # worker processes are this same program, and must branch off first
    from voxtrail.cli.main import main

    sys.exit(main())
