"""Set up voxtrail in .venv, then run it or test it. Needs only Python 3.11 or later.

usage: python packaging/bootstrap.py run [ARGS]     voxtrail ARGS; with none, the demo study
       python packaging/bootstrap.py test [ARGS]    every check; ARGS go to pytest
"""

# Any Python can parse this file, so an old one gets a message instead of a SyntaxError.
import sys

OLDEST_PYTHON = (3, 11)

if __name__ == "__main__":
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(
            "voxtrail needs Python 3.11 or later, but this is Python "
            + sys.version.split()[0]
            + ". Run this command with a newer one, such as python3.12 (on Windows: py -3.12)."
        )
    from bootstrap_commands import main

    sys.exit(main(sys.argv[1:], usage=__doc__))
