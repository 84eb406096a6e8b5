"""hybridctl with an instance's name: `set --save`, `list`, and the advice that it gives."""
import fcntl
import json
import os
import struct
import subprocess
from pathlib import Path

import pytest

from tests.lab.rig.build import HYBRIDCTL, MIB, hybridctl, run
from tests.lab.rig.images import sparse_image
from tests.lab.rig.waiting import wait_for
from tests.support.cache import KEEP_DIRTY
from tests.support.dirty import DIRTY_BLOCKS, RANGES, damage_block, leave_dirty
from tests.support.remedies import commands_in, follow, paste
from tests.support.system import System, parameters

DISKS = "ssd=/a\nhdd=/b\n"


@pytest.fixture
def system(folder, monkeypatch):
    made = System(folder / "root").enter(monkeypatch)
    monkeypatch.chdir(made.root)  # a full path could be too long for a socket
    monkeypatch.setenv("NBDKIT_HYBRID_TEST_ROOT", ".")
    return made


class Instance:
    """The instance "data", on disks whose names a shell would split."""

    def __init__(self, system, cache):
        self.system, self.cache, self.file = system, cache, system.etc / "data.conf"
        self.text = f'ssd="{cache.ssd}"\nhdd="{cache.hdd}"\nstate-dir={cache.state_dir}\n'
        system.write(self.text)
        Path("run/nbdkit-hybrid/data").mkdir()

    def start(self, **settings):
        self.server = self.cache.serve(control="run/nbdkit-hybrid/data/control", **settings)

    def assert_unsaved(self):
        assert self.file.read_text() == self.text
        assert os.listdir(self.system.etc) == ["data.conf"]


@pytest.fixture
def data(system, folder, make_cache):
    cache = make_cache(ssd=sparse_image(folder / "Bob's $SSD", 8 * MIB), hdd=8 * MIB, filled=True)
    return Instance(system, cache)


def live():
    return set(hybridctl("set", "data").stdout.split())


def at_next_start():
    return set(parameters().stdout.splitlines())


def refusal(*words, status=1):
    result = hybridctl(*words, check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (status, "", 1), result
    return result.stderr


# ---- set ----

def test_a_change_that_will_be_forgotten_says_how_to_keep_it(data):
    data.start()
    result = hybridctl("set", "data", "Mode = Write Through", "ram=1 MiB")
    assert result.stdout == "" and "forgotten at the next start" in result.stderr
    data.assert_unsaved()
    follow(result.stderr)
    assert {"mode=writethrough", "ram=1M"} <= at_next_start() & live()
    assert hybridctl("set", "data", "mode=writethrough").stderr == ""
    assert data.server.ctl("set", "mode=writeback").stderr == ""


def test_the_advice_includes_an_unsaved_change_that_this_one_needs(data):
    data.start()
    hybridctl("set", "data", "dirty-high=90")
    follow(hybridctl("set", "data", "dirty-low=80").stderr)
    assert {"dirty-high=90%", "dirty-low=80%"} <= at_next_start()


def test_a_fixed_parameter_is_saved_for_the_next_start(data):
    data.start()
    message = refusal("set", "data", "flushers=2", "policy=fifo", status=2)
    assert "policy=fifo" not in live()
    said = paste(*commands_in(message))
    assert said.stdout == "" and said.stderr.endswith("next start of data: flushers=2\n")
    assert "policy=fifo" in live() and {"flushers=2", "policy=fifo"} <= at_next_start()


def test_a_stopped_instance_is_changed_only_by_save(data):
    message = refusal("set", "data", "policy=fifo")
    data.assert_unsaved()
    follow(message)
    assert "policy=fifo" in at_next_start() and data.system.calls() == ""
    assert commands_in(refusal("set", "data", "policy=none")) == []


@pytest.mark.parametrize("running", [False, True])
def test_a_refused_change_saves_nothing(data, running):
    if running:
        data.start()
    for bad in ("ram=lots", "colour=red", "dirty-low=90", "ram=1M\nhdd=/c", "#ram=1M", "hdd=/c",
                "SSD=/c", "state_dir=/c", "control=/c"):
        message = refusal("set", "data", "--save", "policy=fifo", bad, status=2)
        assert "nothing was changed" in message
    refusal("set", "data", "--save", status=2)
    refusal("set", "--control", "run/nbdkit-hybrid/data/control", "--save", "policy=fifo", status=2)
    data.assert_unsaved()
    assert not running or "policy=fifo" not in live()


def test_what_only_the_server_refuses_is_not_saved(data):
    data.start(dirty_high="30")
    assert "above dirty-high=30" in refusal("set", "data", "--save", "dirty-low=50", status=2)
    data.assert_unsaved()


def test_a_file_that_cannot_be_written_leaves_the_server_as_it_was(data):
    data.start()
    result = run("sh", "-c", 'trap "" XFSZ; ulimit -f 0; exec "$@"', "-", HYBRIDCTL,
                 "set", "data", "--save", "policy=fifo", check=False)
    assert result.returncode == 1 and "cannot write" in result.stderr
    data.assert_unsaved()
    assert "policy=fifo" not in live()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"], ids=["lf", "crlf", "cr"])
@pytest.mark.parametrize("mark, encoding", [
    ("", "utf-8"), ("", "latin-1"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"),
    ("\ufeff", "utf-16-be")])
def test_saving_keeps_all_else_in_the_file(system, mark, encoding, ending):
    def encoded(text):
        return (mark + text.replace("\n", ending)).encode(encoding)

    system.write(encoded("  Dirty_High = 50  # café\n# dirty-high=1\n\nssd = '/a'\n"
                         "'DIRTYHIGH'='60'# why\n;mode=x\ndirty high=oops\nmode='x'#y\nhdd=/b"))
    said = hybridctl(*"set data --save ram=1M dirty-high=80 RAM=2m mode=writearound".split())
    assert "warning" not in said.stderr
    assert (system.etc / "data.conf").read_bytes() == encoded(
        "  dirty-high=80%  # café\n# dirty-high=1\n\nssd = '/a'\n"
        "# why\n;mode=x\nmode=writearound #y\nhdd=/b\nram=2M\n")
    assert {"dirty-high=80%", "ram=2M", "mode=writearound", "hdd=/b"} <= at_next_start()


def test_every_setting_that_is_printed_can_be_saved(data):
    data.start()
    settings = live()
    hybridctl("set", "data", "--save", *settings)
    assert set(data.file.read_text().removeprefix(data.text).split()) == settings == live()


@pytest.mark.parametrize("text, saying", [
    (DISKS + "ram=1M\nram=2M\nmode=fast\n", "line 5"),
    (DISKS + "#" * (65536 - len(DISKS)), "larger than 64 KiB")], ids=["bad-line", "full"])
def test_a_file_that_would_not_start_is_not_saved(system, text, saying):
    system.write(text)
    result = hybridctl("set", "data", "--save", "ram=4M", check=False)
    assert result.returncode and saying in result.stderr
    assert (system.etc / "data.conf").read_text() == text


def test_saving_replaces_the_file_whole_and_keeps_its_link_owner_and_mode(system, folder):
    real = folder / "kept elsewhere"
    real.write_text(DISKS)
    owner = (12, 34) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(real, *owner)
    real.chmod(0o640)
    (system.etc / "data.conf").symlink_to(real)
    with real.open() as reader:
        hybridctl("set", "data", "--save", "ram=1M")
        assert reader.read() == DISKS
    after = real.stat()
    assert (after.st_uid, after.st_gid, after.st_mode & 0o7777) == (*owner, 0o640)
    assert (system.etc / "data.conf").is_symlink() and real.read_text() == DISKS + "ram=1M\n"


def test_saving_keeps_an_access_list(system):
    system.write(DISKS)
    file, name = system.etc / "data.conf", "system.posix_acl_access"
    entries = (1, 6, -1), (2, 4, 12), (4, 0, -1), (16, 4, -1), (32, 0, -1)  # user 12 may read
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(file, name, access)
    except OSError:
        pytest.skip("this filesystem has no access lists")
    hybridctl("set", "data", "--save", "ram=1M")
    assert os.getxattr(file, name) == access


def has_open(process, folder):
    assert process.poll() is None, "it did not wait for its turn"
    try:
        return any(link.samefile(folder) for link in Path(f"/proc/{process.pid}/fd").iterdir())
    except FileNotFoundError:
        return False


def test_saves_at_the_same_time_all_count(system):
    system.write(DISKS)
    settings = set("ram=1M policy=fifo mode=writearound flushers=2 buffers=8 direct=off".split())
    lock = os.open(system.etc, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)  # gathers them, so that all set off together
        savers = [subprocess.Popen([HYBRIDCTL, "set", "data", "--save", one]) for one in settings]
        wait_for(lambda: all(has_open(saver, system.etc) for saver in savers), "the savers")
    finally:
        os.close(lock)
    assert [saver.wait() for saver in savers] == [0] * len(settings)
    assert settings <= at_next_start()


# ---- Remedies ----

@pytest.mark.parametrize("line", [
    "detach data", "detach data --abandon-dirty", "check data", "format data", "drain"])
def test_a_running_instance_is_stopped_through_systemd(data, line):
    def attempt():
        by_name = "data" in line
        return (hybridctl if by_name else data.cache.ctl)(*line.split(), check=False)

    data.start()
    result = attempt()
    assert result.returncode == 1 and "in use" in result.stderr and "fuser" not in result.stderr
    for command in commands_in(result.stderr):
        paste(command)
    assert data.system.calls() == "systemctl stop nbdkit-hybrid@data\n"
    data.server.stop()
    assert attempt().returncode == 0


def test_a_stopped_instance_is_not_blamed_for_another_server(data):
    data.cache.serve()
    assert "systemctl" not in refusal("check", "data")


@pytest.mark.parametrize("line", ["set data", "top data", "status data --prometheus"])
def test_a_stopped_instance_is_started_through_systemd(data, line):
    follow(refusal(*line.split()))
    assert data.system.calls() == "systemctl start nbdkit-hybrid@data\n"


def test_json_of_a_stopped_instance_is_one_paste_away(data):
    leave_dirty(data.cache)
    command = commands_in(refusal("status", "data", "--json"))[-1]
    assert json.loads(paste(command).stdout)["dirty_blocks"] == DIRTY_BLOCKS


@pytest.mark.parametrize("by_name", [True, False])
def test_the_advice_of_status_leads_to_a_plain_hdd(data, by_name):
    model = leave_dirty(data.cache)
    for verb in "drain", "detach":
        text = (hybridctl("status", "data") if by_name else data.cache.ctl("status")).stdout
        assert f"`hybridctl {verb} " in text
        follow(text)
        model.verify_image(data.cache.hdd)
    assert "was detached" in refusal("status", "data")


def test_the_advice_on_damage_names_the_instance(data):
    damage_block(data.cache, leave_dirty(data.cache), RANGES[0][0])
    data.start(**KEEP_DIRTY)
    stop, check = commands_in(hybridctl("drain", "data", check=False).stderr)
    top = data.server.ctl("top", "--count=1", "--interval=50ms")
    for shown in hybridctl("status", "data"), top:
        assert "damaged: offset" in paste(*commands_in(shown.stdout), check=False).stdout
    paste(stop)
    assert data.system.calls() == "systemctl stop nbdkit-hybrid@data\n"
    data.server.stop()
    assert "damaged: offset" in paste(check, check=False).stdout


@pytest.mark.parametrize("command", ["set", "top"])
def test_a_silent_socket_brings_no_advice_of_flags_that_are_refused(system, command):
    assert "--ssd" not in refusal(command, "--control", "absent")


# ---- Names ----

@pytest.mark.parametrize("line", [
    "status dta", "status dta --json", "top Data", "set daat", "set dat ram=1M",
    "set dta --save ram=1M", "drain dta", "check dta", "format dta", "enable dta",
    "detach /dev/hybrid/data-part1"])
def test_a_mistyped_instance_brings_the_nearest(system, line):
    system.write(DISKS)
    system.write(DISKS, name="archive")
    message = refusal(*line.split())
    assert "(did you mean data?)" in message and "--ssd" not in message
    follow(message)
    assert sorted(os.listdir(system.etc)) == ["archive.conf", "data.conf"] and not system.calls()


@pytest.mark.parametrize("line, meant", [
    ("stauts", "status"), ("stat", "status"), ("dettach", "detach"), ("--verison", "--version"),
    ("frobnicate", None),
    ("status data --jsno", "--json"), ("set data --safe", "--save"),
    ("top data --cuont=1", "--count"), ("set data --jsno", None),
    ("set data --save polcy=lru", "policy"), ("set data --save dirty-hihg=50", "dirty-high"),
    ("set data --save colour=red", None),
    ("set data --save mode=writethru", "writethrough"), ("set data --save policy=s3fif0", "s3fifo"),
    ("set data --save sequential=atuo", "auto"), ("set data --save direct=offf", "off"),
    ("set data --save mode=fast", None), ("set data --save mode=" + "w" * 300, None),
], ids=lambda text: str(text)[:40])
def test_a_mistyped_word_brings_the_nearest(system, line, meant):
    system.write(DISKS)
    message = refusal(*line.split(), status=2)
    assert f"(did you mean {meant}?)" in message if meant else "did you mean" not in message


def test_the_device_stands_for_the_name(data):
    data.start()
    hybridctl("set", "/dev/hybrid/data", "--save", "policy=fifo")
    assert "policy=fifo" in live() & at_next_start()
    for path in "/dev/hybrid/", "/dev/hybrid/../data", "/dev/data":
        refusal("status", path, status=2)


def test_list_shows_every_instance_and_opens_no_disk(data):
    data.start()
    data.system.write(DISKS + "mode=fast\n", name="archive")
    (data.system.etc / "old.conf.detached").write_text(DISKS)
    result = hybridctl("list")
    assert [line.split() for line in result.stdout.splitlines()] == [
        ["NAME", "STATE", "SSD", "HDD"], ["archive", "stopped", "/a", "/b"],
        f"data running {data.cache.ssd} {data.cache.hdd}".split()]
    assert "archive.conf, line 3" in result.stderr
    refusal("list", "data", status=2)


def test_list_of_nothing_says_how_to_begin(system):
    follow(refusal("list", status=0))


def test_a_key_that_is_set_twice_brings_a_warning(data):
    data.system.write(data.text + "dirty-high=50\n# dirty-high=55\nDirty_High = 60\n")
    data.start()
    for line in "list", "status data", "set data", "set data --save ram=1M":
        assert "sets dirty-high on line 4 and again on line 6" in hybridctl(*line.split()).stderr
    assert hybridctl("status", "data", "--json").stderr == ""
    assert "dirty-high=60%" in at_next_start()
    assert "warning" not in hybridctl("set", "data", "--save", "dirty-high=65").stderr
