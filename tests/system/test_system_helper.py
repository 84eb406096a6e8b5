"""What the units and the udev rule rely on, as far as it needs neither systemd nor a guest."""
import os
import re

import pytest

from tests.lab.rig.build import BUILD, ROOT, run

HELPER = BUILD / "systemd/nbdkit-hybrid-helper"
HDD = "disk/by-id/ata-SLOW"
UDEV_VALUE_BYTES = 1024


def links_after_the_rule(folder, links):
    """The links that udev would give a hidden HDD, and what the helper says about them."""
    (folder / "etc/nbdkit-hybrid").mkdir(parents=True)
    (folder / "etc/nbdkit-hybrid/data.conf").write_text(f"hdd=/dev/{HDD}\n")
    result = run(HELPER, "identify", env={
        **os.environ, "NBDKIT_HYBRID_TEST_ROOT": str(folder), "DEVPATH": "/devices/none/block/sdz",
        "DEVLINKS": " ".join(f"/dev/{link}" for link in links)})
    properties = dict(line.split("=") for line in result.stdout.splitlines())
    rule = (ROOT / "systemd/63-nbdkit-hybrid.rules.in").read_text()
    values = [properties.get(key, "") for key in re.findall(r'SYMLINK\+?="\$env\{(\w+)\}"', rule)]
    kept = " ".join(value for value in values if len(value) < UDEV_VALUE_BYTES).split()
    return kept, result.stderr


def shelves(count):
    return [f"disk/by-shelf/{number:060}" for number in range(count)]


@pytest.mark.parametrize("count", [0, 14, 100])
def test_an_hdd_keeps_all_links_but_those_of_its_contents(folder, count):
    kept, complaints = links_after_the_rule(folder, [*shelves(count), "disk/by-uuid/1", HDD])
    assert sorted(kept) == [HDD, *shelves(count)] and not complaints


def test_with_too_many_links_the_configured_one_stays_and_the_dropped_are_named(folder):
    kept, complaints = links_after_the_rule(folder, [*shelves(300), HDD])
    dropped = re.findall(r"/dev/(\S+) is dropped", complaints)
    assert dropped and kept + dropped == [HDD, *shelves(300)]


def test_a_device_that_cannot_be_opened_is_not_called_free(folder):
    result = run(HELPER, "unclaimed", folder / "absent", check=False)
    assert result.returncode == 1 and "cannot tell" in result.stderr


def test_no_shipped_script_needs_a_temporary_file():
    files = [*ROOT.glob("systemd/*"), *ROOT.glob("debian/p*"), *ROOT.glob("tools/hybridctl/*.bash")]
    assert ROOT / "systemd/instance" in files
    for file in filter(os.path.isfile, files):
        code = re.sub(r"(?m)^\s*#.*", "", file.read_text())
        assert not re.findall(r"<<|\b(?:tac|mktemp|tempfile)\b|/tmp\b", code), file
