"""The manual stays true: its examples run, its links lead somewhere, and no finding is missing."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib.parse import unquote

import pytest

from voxtrail.core.findings import SEVERITIES

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))
FENCE = re.compile(r"^(?P<indent> *)```(?P<kind>\w*)\n(?P<code>.*?)^(?P=indent)```$", re.M | re.S)
LINK = re.compile(r"\]\(<?([^)\s>]+)|\b(?:src|href)=\"([^\"]+)")
TIMEOUT_S = 300


def text_of(path):
    return path.read_text(encoding="utf-8")


def prose_of(page):
    return FENCE.sub("", text_of(page))


def examples_of(page):
    """Return the kind, first line number and code of each block that is meant to run."""
    text = text_of(page)
    return [
        (
            block["kind"],
            text.count("\n", 0, block.start("code")) + 1,
            re.sub(f"(?m)^{block['indent']}", "", block["code"]),
        )
        for block in FENCE.finditer(text)
        if block["kind"] in ("python", "sh")
    ]


def run_examples(page, folder):
    """Run a page as one program, so that its blocks share their names and files, in order."""
    program = [
        "import subprocess as _subprocess",
        "def _shell(code, place):",
        "    status = _subprocess.call(['bash', '-e', '-c', code])",
        "    assert status == 0, f'{place}: exit status {status} from:\\n{code}'",
    ]
    for kind, line, code in examples_of(page):
        if kind == "sh":
            program.append(f"_shell({code!r}, {f'{page.name}:{line}'!r})")
        else:
            at_its_line = "\n" * (line - 1) + code
            program.append(f"exec(compile({at_its_line!r}, {str(page)!r}, 'exec'))")
    script = folder.with_name("examples.py")
    script.write_text(
        "\n".join(["if __name__ == '__main__':", *(f"  {p}" for p in program)]), "utf-8"
    )
    path = os.pathsep.join((sysconfig.get_path("scripts"), os.environ["PATH"]))
    return subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=TIMEOUT_S,
    )


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for match in LINK.finditer(re.sub(r"`[^`\n]*`", "", prose_of(page))):
        link = match[1] or match[2]
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    return broken


def finding_calls():
    """Yield the place, severity and first argument of each `Finding.info(...)` and the like."""
    for path in sorted((ROOT / "viewer").rglob("*.py")):
        for node in ast.walk(ast.parse(text_of(path))):
            match node:
                case ast.Call(ast.Attribute(ast.Name("Finding"), name)) if name in SEVERITIES:
                    yield f"{path.name}:{node.lineno}", name, node.args[0] if node.args else None


needs_bash = pytest.mark.skipif(os.name == "nt" or not shutil.which("bash"), reason="needs bash")


@needs_bash
@pytest.mark.parametrize("page", [p for p in PAGES if examples_of(p)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "work" / "demo")
    done = run_examples(page, tmp_path / "work")
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@needs_bash
@pytest.mark.parametrize("last", ["```sh\nfalse\ntrue\n```", "```python\nassert not a\n```"])
def test_a_broken_example_is_noticed_with_its_line(last, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\na = 1\n```\n```text\nnot run\n```\n{last}\n")
    (tmp_path / "work").mkdir()
    done = run_examples(page, tmp_path / "work")
    assert done.returncode == 1
    assert re.search(r'page\.md(:|", line )8', done.stderr)


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_every_relative_link_leads_to_a_file_and_heading(page):
    assert broken_links(page) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](page.md#a-title) [b](#other) ![c](gone.png)")
    assert broken_links(page) == ["#other", "gone.png"]


def test_the_readme_links_to_every_page():
    readme = text_of(ROOT / "README.md")
    assert [page.name for page in PAGES if page.relative_to(ROOT).as_posix() not in readme] == []


def test_every_finding_has_a_literal_code():
    calls = finding_calls()
    assert [place for place, _, code in calls if not isinstance(code, ast.Constant)] == []


def test_the_list_of_findings_has_exactly_the_codes_and_severities_in_use():
    calls = finding_calls()
    used = {(code.value, level) for _, level, code in calls if isinstance(code, ast.Constant)}
    rows = re.findall(r"^\| *`([a-z0-9-]+)` *\|([^|]*)\|", text_of(ROOT / "docs/findings.md"), re.M)
    listed = {(code, level) for code, cell in rows for level in SEVERITIES if level in cell}
    assert used
    assert {"missing": sorted(used - listed), "unused": sorted(listed - used)} == {
        "missing": [],
        "unused": [],
    }
