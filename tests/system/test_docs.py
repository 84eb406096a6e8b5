"""The README and the pages under docs/ fit together, and keep up with the code."""
import re

import pytest

from tests.lab.rig.build import ROOT

pytestmark = pytest.mark.unsanitized

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def links(page):
    """The file and the anchor of each link that stays inside the project."""
    return [((page.parent / path).resolve() if path else page, anchor)
            for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page))]


def anchors(page):
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", prose(page), re.M)}


def test_every_link_leads_somewhere():
    assert [f"{page.name}: {target}#{anchor}"
            for page in [*ROOT.glob("*.md"), *PAGES] for target, anchor in links(page)
            if not target.exists() or anchor and anchor not in anchors(target)] == []


def test_the_readme_links_every_page():
    assert PAGES and set(PAGES) <= {target for target, _ in links(README)}
