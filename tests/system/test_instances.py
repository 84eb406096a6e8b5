"""Instance files, the udev helper, and `enable` and `detach` against stand-ins for systemd's tools.
`make check-boot` runs the same under a real systemd."""
import os
import subprocess

import pytest

from tests.lab.rig.build import MIB, ROOT, hybridctl, run
from tests.lab.rig.images import sparse_image
from tests.lab.rig.waiting import wait_for
from tests.support.system import HELPER, System, enable, parameters

CLEAN = "ssd=/disks/fast one\nhdd=/disks/slow#2\nmode=writethrough\nram=1G\n"


@pytest.fixture
def system(folder, monkeypatch):
    return System(folder / "root").enter(monkeypatch)


# ---- The file ----

@pytest.mark.parametrize("saved", [
    CLEAN,
    CLEAN.rstrip(),
    "\ufeff" + CLEAN.replace("\n", "\r\n"),
    CLEAN.replace("\n", "\r"),
    CLEAN.replace("\n", "\r\n").encode("utf-16"),
    ("\ufeff" + CLEAN).encode("utf-16-be"),
    "# title\n\n ; note\n\tssd\t= /disks/fast one  # fast\nhdd =/disks/slow#2\u00a0\n"
    "MODE = Write-Through\nram=2G\nram=1 GiB\n",
    "ssd=\"/disks/fast one\"\nhdd = '/disks/slow#2'# slow\n\"mode\"=\"writethrough\"\nram='1G' \n",
], ids=["clean", "no-newline", "bom-crlf", "cr", "utf-16", "utf-16-be", "spaces", "quotes"])
def test_a_file_as_people_save_it(saved, system):
    system.write(saved)
    control = system.root / "run/nbdkit-hybrid/data/control"
    added = "lock-memory=on", "buffers=128", f"control={control}"
    assert sorted(parameters().stdout.splitlines()) == sorted([*CLEAN.splitlines(), *added])


@pytest.mark.parametrize("line, message", [
    ("writeback", "write KEY=VALUE"),
    ("mode=fast", "writethrough"),
    ("colour=red", "unknown parameter 'colour'"),
    ("mode='writeback", "quote is not closed"),
    ("mode='writeback' now", "follows the closing quote"),
    ("mode= # later", "not valid"),
    ("hdd=/disks/other", "given twice"),
    ("state-dir=state", "not a full path"),
    ("control=/run/mine", "leave control= out"),
])
def test_a_bad_line_is_named(line, message, system):
    system.write(f"{CLEAN}\n{line}\nram=0\n".replace("\n", "\r\n"))
    result = parameters(check=False)
    assert result.returncode == 1 and result.stdout == ""
    assert "data.conf, line 6: " in result.stderr and message in result.stderr


@pytest.mark.parametrize("saved, message", [
    ("", "add a line ssd="),
    ("ssd=/a\n", "add a line hdd="),
    (CLEAN + "dirty-low=90\n", "above dirty-high"),
    (CLEAN + "\0mode=writeback\n", "save it as UTF-8"),
    (CLEAN + "#" * 70000, "larger than 64 KiB"),
], ids=["empty", "no-hdd", "contradiction", "binary", "huge"])
def test_a_bad_file_is_refused(saved, message, system):
    system.write(saved)
    assert message in parameters(check=False).stderr


# ---- udev ----

def identify(**properties):
    event = {"DEVPATH": "/devices/none/block/sdz", "DEVTYPE": "disk", **properties}
    output = run(HELPER, "identify", env={**os.environ, **event}).stdout
    return dict(line.removeprefix("NBDKIT_HYBRID_").split("=") for line in output.splitlines())


def test_a_configured_hdd_is_hidden_even_by_a_file_with_a_bad_line(system):
    system.write("mode=oops\nhdd=/dev/disk/by-id/ata-SLOW_1\n")
    links = "/dev/disk/by-uuid/12 /dev/disk/by-id/ata-SLOW_1 /dev/disk/by-label/x /dev/slow"
    assert identify(DEVLINKS=links) == {
        "HIDDEN": "data", "HOLD": "sdz", "LINKS": "disk/by-id/ata-SLOW_1 slow "}
    assert identify(DEVLINKS="/dev/disk/by-id/ata-SLOW_12") == {}
    (system.etc / "data.conf").rename(system.etc / "data.conf.detached")
    assert identify(DEVLINKS=links) == {}


def test_the_hdd_is_known_by_its_uuid_under_another_name(system):
    system.write(CLEAN)
    member = {"ID_FS_UUID_ENC": "1234", "ID_FS_UUID_SUB_ENC": "a"}
    run(HELPER, "remember", env={**os.environ, **member, "NBDKIT_HYBRID_NAME": "data",
                                 "DEVPATH": "/devices/none/block/nbd99"})
    assert identify(**member)["HOLD"] == "sdz"
    assert identify() == identify(ID_FS_UUID_ENC="1234", ID_FS_UUID_SUB_ENC="b") == {}
    for kind in "nbd99", "dm-99":
        assert identify(**member, DEVPATH=f"/devices/none/block/{kind}") == {}


def test_a_held_hdd_is_lent_to_hybridctl_alone(system, folder, cleanup, make_cache, loop_device):
    cache = make_cache(hdd=loop_device(sparse_image(folder / "hdd", 64 * MIB)))
    holder = subprocess.Popen([HELPER, "hold", cache.hdd])
    cleanup.callback(holder.wait)
    cleanup.callback(holder.kill)
    for _ in range(3):
        wait_for(lambda: run(HELPER, "unclaimed", cache.hdd, check=False).returncode, "the hold")
        cache.ctl("check")


# ---- enable and detach ----

def test_enable_writes_what_was_typed_and_detach_retires_it(system, folder, make_cache):
    cache = make_cache(hdd=sparse_image(folder / "Bob's #1 disk", 64 * MIB))
    hybridctl("enable", "data", "--ssd", cache.ssd, "--hdd", cache.hdd.name, "mode=writearound",
              f"state-dir={cache.state_dir}", cwd=folder)
    assert {f"hdd={cache.hdd}", "mode=writearound"} <= set(parameters().stdout.splitlines())
    assert "systemctl enable --quiet nbdkit-hybrid@data.service" in system.calls()
    assert "systemctl start nbdkit-hybrid@data.service" in system.calls()

    assert "exists" in enable(cache, check=False).stderr
    assert "belongs to the instance data" in enable(cache, name="twin", check=False).stderr

    assert "/etc/fstab" in cache.ctl("detach").stdout
    assert os.listdir(system.etc) == ["data.conf.detached"]
    assert "systemctl disable --quiet --now nbdkit-hybrid@data.service" in system.calls()


@pytest.mark.parametrize("words", [
    ["../up"], ["a b"], ["data", "mode=fast"], ["data", "ram=1G\nhdd=/dev/sda"], ["data", "#ram=1"],
    ["data", "control=/run/x"], ["data", "dirty-low=99"], ["data", "hdd=/other"], []])
def test_enable_refuses_bad_usage(words, system, cache):
    assert cache.ctl("enable", *words, check=False).returncode == 2
    assert os.listdir(system.etc) == [] and system.calls() == ""


def test_enable_refuses_the_wrong_hdd_before_it_is_hidden(system, make_cache):
    cache = make_cache(filled=True)
    cache.hdd = make_cache(filled=True).hdd
    assert enable(cache, check=False).returncode == 1
    assert os.listdir(system.etc) == [] and system.calls() == ""


def test_enable_takes_back_an_instance_that_does_not_start(system, cache):
    system.fail("start")
    assert "journalctl -u nbdkit-hybrid@data" in enable(cache, check=False).stderr
    assert os.listdir(system.etc) == [] and "systemctl disable" in system.calls()


def test_the_hdd_stays_hidden_until_its_lost_ssd_is_given_up(system, cache):
    enable(cache)
    cache.ssd.unlink()
    assert "detach data --abandon-dirty" in hybridctl("detach", "data", check=False).stderr
    (system.root / "fail-is-active").unlink()
    assert "is running" in hybridctl("detach", "data", "--abandon-dirty", check=False).stderr
    assert os.listdir(system.etc) == ["data.conf"]
    system.fail("is-active")
    hybridctl("detach", "data", "--abandon-dirty")
    assert os.listdir(system.etc) == ["data.conf.detached"]


def test_a_missing_hdd_is_no_reason_to_abandon_dirty_data(system, cache):
    enable(cache)
    cache.hdd.unlink()
    result = hybridctl("detach", "data", check=False)
    assert result.returncode == 1 and "abandon" not in result.stderr
    assert os.listdir(system.etc) == ["data.conf"]


def test_the_package_is_not_removed_under_an_instance(system):
    def prerm(action):
        return run("sh", ROOT / "debian/prerm", action, check=False,
                   env={**os.environ, "DPKG_ROOT": str(system.root)})

    assert prerm("remove").returncode == 0
    system.write(CLEAN)
    assert prerm("upgrade").returncode == 0
    assert prerm("remove").returncode == 1 and "hybridctl detach data" in prerm("remove").stderr
