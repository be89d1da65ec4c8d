"""The `run` and `test` commands of bootstrap.py."""

import os
import subprocess
import sys
from pathlib import Path

from local_venv import LocalVenv, SetupError, say

ROOT = Path(__file__).resolve().parents[1]
CHECKS = {
    "ruff check": ["ruff", "check", "."],
    "ruff format": ["ruff", "format", "--check", "."],
    "mypy": ["mypy", "--strict"],
    "import-linter": ["lint-imports"],
}
PYTEST = ["pytest", "--numprocesses=logical", "--dist=worksteal"]


def main(words: list[str], usage: str) -> int:
    command = {"run": run, "test": test}.get(words[0]) if words else None
    if command is None:
        asked = words[:1] in (["-h"], ["--help"])
        print(usage.strip(), file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    try:
        return command(LocalVenv(ROOT), words[1:])
    except (SetupError, OSError) as error:
        say(str(error))
    except KeyboardInterrupt:
        say("stopped.")
    return 1


def run(venv: LocalVenv, arguments: list[str]) -> int:
    venv.prepare()
    target = ["-m", "voxtrail"] if arguments else [str(ROOT / "packaging" / "first_look.py")]
    command = [str(venv.python), "-P", *target, *arguments]  # -P: import nothing from a data folder
    if os.name == "posix":  # so that signals reach voxtrail itself
        os.execve(command[0], command, venv.variables())
    return subprocess.call(command, env=venv.variables())


def test(venv: LocalVenv, arguments: list[str]) -> int:
    """Run every check, even after one has failed, so that one run shows all that is wrong."""
    venv.prepare("dev")
    # The tests use every core already, so threads of numpy's own would only wait for each other.
    variables = {"OPENBLAS_NUM_THREADS": "1", **venv.variables()}
    failed = []
    for name, (program, *options) in {**CHECKS, "pytest": [*PYTEST, *arguments]}.items():
        say(name)
        if subprocess.call([venv.programs / program, *options], cwd=ROOT, env=variables):
            failed.append(name)
    say(f"failed: {', '.join(failed)}." if failed else "all checks passed.")
    return 1 if failed else 0
