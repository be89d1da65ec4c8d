"""voxtrail verify: check any converter's output against its source."""

import argparse
from collections import Counter
from dataclasses import asdict

from voxtrail.api.verifying import verify
from voxtrail.cli.terminal import (
    findings_json,
    output_json,
    progress_bar,
    say,
    say_findings,
    show,
    show_json,
)
from voxtrail.core.findings import counted
from voxtrail.core.results import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file, folder, DICOMDIR or zip")
    parser.add_argument(
        "outputs", metavar="OUTPUT", nargs="+", help="NIfTI, ANALYZE or AFNI files, or folders"
    )
    parser.add_argument("--report", metavar="FILE.html", help="write a page about the batch")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    with progress_bar() as progress:
        results = verify(
            arguments.source, arguments.outputs, report=arguments.report, progress=progress
        )
    if arguments.json:
        show_json(_as_json(results))
    else:
        _show(results)
    return 0 if results.ok else 1


def _as_json(results: Results) -> dict[str, object]:
    return {
        "outputs": [output_json(one) | {"worst_voxel": one.worst_voxel} for one in results],
        "findings": findings_json(results.findings),
        "skipped": [asdict(entry) for entry in results.skipped],
    }


def _show(results: Results) -> None:
    for output in results:
        show(f"{output.path}: {output.summary}")
        for heading, items in (("checked", output.checked), ("not checked", output.not_checked)):
            if items:
                show(f"  {heading}: {'; '.join(items)}")
        say_findings(output.findings, "  ")
    say_findings(results.findings)
    for file in results.skipped:
        say(f"{file.path} cannot be read: {file.reason}")
    if len(results) > 1:
        tally = Counter(output.verdict for output in results).most_common()
        counts = ", ".join(f"{count:,} {verdict}" for verdict, count in tally)
        show(f"{counted(len(results), 'output')}: {counts}")
