"""Runs the examples in the README and docs: `python` blocks, and the `dmincos` lines of `console` blocks."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import dmincos

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXTRAS = {"derivatives.md": ("jax", "numpyro", "torch")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli):
    for name in EXTRAS.get(page.name, ()):
        pytest.importorskip(name, reason=f"this page's examples need {name}, which is absent")
    shutil.copytree(ROOT / "cluster", "cluster")
    text, names = page.read_text(), {}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        for command in re.findall(r"(?m)^\$ dmincos (.*)", block):
            code, _, errors = cli(*shlex.split(command, comments=True))
            assert code == 0, errors
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: dmincos\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(dmincos.__all__)
