"""The manual's pages, and the code on them."""

import re

from tests.needs import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("services/*/README.md"))]
CODE = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


def prose(page):
    return CODE.sub("", page.read_text())


def commands(text):
    """Each command of the text's shell blocks, with the lines that continue it."""
    script = "".join(code for kind, code in CODE.findall(text) if kind == "sh")
    return re.findall(r"^for .*?^done$|^\S(?:[^\n]*[\\|]\n)*[^\n]*", script, re.MULTILINE | re.DOTALL)
