"""The manual says what is so."""

import functools
import inspect
import re

import pytest
from helpers import ROOT

import msdm_jax
from msdm_jax import cli

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_api_page_lists_every_public_name_with_its_arguments():
    cells = re.findall(r"(?m)^\| (`.*?`) \|", (ROOT / "docs/api.md").read_text())
    listed = dict(re.findall(r"`([\w.]+)(\(.*?\))?`", " ".join(cells)))
    members = {f"Model.{name}" for name in vars(msdm_jax.Model) if name[0] != "_"}
    assert {name for name in listed if "." not in name} == set(msdm_jax.__all__)
    assert members <= set(listed)
    for name, arguments in listed.items():
        thing = functools.reduce(getattr, name.split("."), msdm_jax)
        if arguments:
            parameters = inspect.signature(thing).parameters
            names = [name for name in parameters if name != "self"]
            keywords = [n for n in names if parameters[n].kind is inspect.Parameter.KEYWORD_ONLY]
            if keywords:
                names.insert(names.index(keywords[0]), "*")
            assert arguments == f"({', '.join(names)})"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_command_and_the_changelog_give_one_version(capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(["--version"])
    newest = re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())[0]
    assert (stop.value.code, capsys.readouterr().out) == (0, f"{newest}\n")
