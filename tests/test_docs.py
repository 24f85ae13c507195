"""The manual's examples run as written."""

import re
import shlex
from pathlib import Path

import pytest

from support import ROOT, tiered

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block: the file that the text before it names, its language and its lines."""
    found = re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in found if not block[2].startswith("make")]


WITH_EXAMPLES = {page.name: page for page in PAGES if blocks(page)}


@pytest.mark.parametrize("page", tiered(WITH_EXAMPLES, slow=["tutorial.md", "studies.md", "cones.md"]))
def test_examples_run(page, cli):
    for name, language, text in blocks(WITH_EXAMPLES[page]):
        if language == "toml":
            Path(name or "problem.toml").write_text(text, encoding="utf-8")
            assert cli("solve", name or "problem.toml").status == 0
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            assert [cli(*shlex.split(line)[1:]).status for line in text.splitlines()] == [0] * text.count("\n")
        elif text.count("$ ") == 1:  # One command with its output; longer listings need a board.
            command, _, shown = text.partition("\n")
            assert cli(*shlex.split(command)[2:]).out == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
