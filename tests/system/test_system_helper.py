"""What the units and the udev rule rely on, as far as it needs neither systemd nor a guest."""
import os
import re

import pytest

from tests.fixtures import format_1
from tests.fixtures.archives import unpack
from tests.lab.rig.build import BUILD, MIB, ROOT, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.support.cache import write_at

HELPER = BUILD / "systemd/nbdkit-hybrid-helper"
HDD = "disk/by-id/ata-SLOW"
UDEV_VALUE_BYTES = 1024
RULE = ROOT / "systemd/63-nbdkit-hybrid.rules.in"
A_CACHE = {"ID_FS_TYPE": "nbdkit_hybrid_cache", "ID_FS_USAGE": "other"}


def links_after_the_rule(folder, links):
    """The links that udev would give a hidden HDD, and what the helper says about them."""
    (folder / "etc/nbdkit-hybrid").mkdir(parents=True)
    (folder / "etc/nbdkit-hybrid/data.conf").write_text(f"hdd=/dev/{HDD}\n")
    result = run(HELPER, "identify", env={
        **os.environ, "NBDKIT_HYBRID_TEST_ROOT": str(folder), "DEVPATH": "/devices/none/block/sdz",
        "DEVLINKS": " ".join(f"/dev/{link}" for link in links)})
    properties = dict(line.split("=") for line in result.stdout.splitlines())
    rule = RULE.read_text()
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


def probed(device):
    """What the rule's command tells udev of the device."""
    command = re.search(r'IMPORT\{program\}="@helperdir@/helper (.* \$devnode)"', RULE.read_text())
    words = [device if word == "$devnode" else word for word in command[1].split()]
    return dict(line.split("=") for line in run(HELPER, *words).stdout.splitlines())


def test_an_ssd_is_recognised_from_format_to_detach_even_while_it_serves(make_cache, folder,
                                                                         loop_device):
    cache = make_cache(ssd=loop_device(sparse_image(folder / "ssd", 4 * MIB)), formatted=False)
    assert probed(cache.ssd) == {}
    cache.ctl("format")
    server = cache.serve()
    assert probed(cache.ssd) == A_CACHE and probed(cache.hdd) == {}
    server.stop()
    cache.ctl("detach")
    assert probed(cache.ssd) == {}


def test_an_ssd_of_format_1_is_recognised(folder):
    ssd, _ = unpack(format_1.ARCHIVE, folder)
    assert probed(ssd) == A_CACHE


def test_an_ssd_that_its_second_superblock_would_repair_is_recognised(cache):
    write_at(cache.ssd, bytes(4096), 0)
    assert probed(cache.ssd) == A_CACHE


@pytest.mark.parametrize("size", [0, 512, 4096, 8192, MIB + 512])
def test_other_contents_are_no_cache(folder, size):
    assert probed(filled_image(folder / "disk", size)) == {}


def test_a_device_that_cannot_be_opened_is_not_called_free(folder):
    result = run(HELPER, "unclaimed", folder / "absent", check=False)
    assert result.returncode == 1 and "cannot tell" in result.stderr


def test_no_shipped_script_needs_a_temporary_file():
    files = [*ROOT.glob("systemd/*"), *ROOT.glob("debian/p*"), *ROOT.glob("tools/hybridctl/*.bash")]
    assert ROOT / "systemd/instance" in files
    for file in filter(os.path.isfile, files):
        code = re.sub(r"(?m)^\s*#.*", "", file.read_text())
        assert not re.findall(r"<<|\b(?:tac|mktemp|tempfile)\b|/tmp\b", code), file
