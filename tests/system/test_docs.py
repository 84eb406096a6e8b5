"""The README and the pages under docs/ fit together, and keep up with the code."""
import json
import re

import pytest

from tests.lab.rig.build import ROOT, hybridctl

pytestmark = pytest.mark.unsanitized

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
MONITORING = ROOT / "docs/admin/monitoring.md"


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


def names_in_tables(heading):
    """The names in backquotes, in the tables of one part of the page on monitoring."""
    part = prose(MONITORING).split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*", part, re.M))))


def test_monitoring_explains_every_field_and_metric_and_no_other(cache):
    status = ["status", "--control", cache.serve().control]
    fields = set(json.loads(hybridctl(*status, "--json").stdout))
    metrics = set(re.findall(r"^(\w+){", hybridctl(*status, "--prometheus").stdout, re.M))
    assert "dirty_blocks" in fields and "hybrid_read_hits_total" in metrics
    assert names_in_tables("Fields and metrics") - {"null", "Choice"} == fields | metrics


def test_monitoring_says_what_to_do_about_every_alarm(cache):
    status = json.loads(cache.ctl("status", "--json").stdout)
    alarms = {name for name, value in status.items() if isinstance(value, bool)} - {"running"}
    assert alarms and alarms <= names_in_tables("What to alert on") <= set(status)


def test_monitoring_explains_every_line_of_status():
    # The labels come from the source, since some lines appear only when a disk is in trouble.
    source = (ROOT / "tools/hybridctl/report_text.c").read_text()
    labels = set(re.findall(r'"([A-Z]\w+)"', source))
    assert "WARNING" in labels and labels <= names_in_tables("The lines of `status`")
