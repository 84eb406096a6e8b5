"""hybridctl's command line, and its work on a stopped cache."""
import json
import re

import pytest

from tests.support.cache import KEEP_DIRTY, flip_bit, read_at, write_at
from tests.support.dirty import (DIRTY_BLOCKS, RANGES, SSD_SIZE, damage_block, leave_dirty,
                                 small_cache)
from tests.lab.rig.build import HYBRIDCTL, KIB, MIB, hybridctl, run
from tests.support.model import Model

COMMANDS = ["format", "list", "status", "top", "set", "drain", "check", "detach"]
cache = pytest.fixture(small_cache, name="cache")


def assert_refused(cache, *words, saying, status=1):
    before = cache.digests()
    result = cache.ctl(*words, check=False)
    assert (result.returncode, result.stderr.count("\n")) == (status, 1), result.stderr
    assert saying in result.stderr
    assert cache.digests() == before


def ranges(result, label):
    found = re.findall(rf"^{label}: offset (\d+) length (\d+)$", result.stdout, re.MULTILINE)
    return [(int(offset), int(length)) for offset, length in found]


def stopped_status(cache):
    return json.loads(hybridctl("status", "--ssd", cache.ssd, "--json").stdout)


def write_behind_the_cache(cache, model):
    model.data[1024:1031] = b"mounted"
    write_at(cache.hdd, b"mounted", 1024)


# ---- The command line ----

@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_exit_codes(command):
    text = hybridctl(command, "--help").stdout
    assert re.search(rf"Example:\n  hybridctl {command}\s", text) and "Exit status: 0" in text
    assert max(map(len, text.splitlines())) <= 80
    assert hybridctl("help", command).stdout == text
    assert f"\n  {command} " in hybridctl("--help").stdout


@pytest.mark.parametrize("line, saying", [
    ("frobnicate", "unknown command"),
    ("status", "which cache"),
    ("status --jason", "unknown option --jason"),
    ("status -xy", "unknown option -x"),
    ("status --control", "needs a value"),
    ("status --control a --ssd b", "choose one"),
    ("status --control a --json --prometheus", "not both"),
    ("status ./control", "--control"),
    ("status a:b", "cannot name an instance"),
    ("format --ssd a", "--hdd is missing"),
    ("format --ssd a --ssd b --hdd c", "twice"),
    ("format --ssd a --hdd b c", "unexpected argument 'c'"),
    ("format --ssd a --hdd b --block-size 12K", "4K, 8K"),
    ("format --ssd a --hdd b --block-size 4194308K", "4K, 8K"),
    ("format --ssd a --hdd b --map-ram 31K", "32K or more"),
    ("format --ssd a --hdd b --map-ram 0", "32K or more"),
    ("format --ssd a --hdd b --map-ram 1%", "32K or more"),
    ("check --ssd a --force", "does not take --force"),
    ("drain --control a --force", "stopped cache"),
    ("set --control a policy arc", "KEY=VALUE"),
    ("set --control a policy=" + "x" * 4096, "longer than"),
    ("top --control a --interval 0", "50ms"),
], ids=lambda text: text[:50])
def test_bad_usage_is_one_line(folder, line, saying):
    result = hybridctl(*line.split(), check=False, cwd=folder)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert saying in result.stderr


def test_a_name_stands_for_the_socket_or_the_disks(cache, tmp_path_factory, monkeypatch):
    root = tmp_path_factory.mktemp("r")
    (root / "etc/nbdkit-hybrid").mkdir(parents=True)
    (root / "run/nbdkit-hybrid/d").mkdir(parents=True)
    (root / "etc/nbdkit-hybrid/d.conf").write_text(f"ssd={cache.ssd}\nhdd={cache.hdd}\n")
    monkeypatch.setenv("NBDKIT_HYBRID_TEST_ROOT", ".")
    monkeypatch.chdir(root)
    model = leave_dirty(cache)
    server = cache.serve(control="run/nbdkit-hybrid/d/control", **KEEP_DIRTY)
    hybridctl("set", "d", "policy=fifo")
    assert "policy=fifo" in hybridctl("status", "d").stdout
    server.stop()
    assert "NOT safe" in hybridctl("status", "d").stdout
    assert hybridctl("status", "d", "--json", check=False).returncode == 1
    hybridctl("drain", "d")
    hybridctl("check", "d")
    model.verify_image(cache.hdd)


# ---- format ----

def test_format_states_the_ram_and_spares_the_hdd(make_cache):
    cache = make_cache(ssd=32 * MIB, hdd=MIB, filled=True, formatted=False)
    before = cache.digests()[1]
    assert re.search(r"takes [\d.]+ MiB of RAM", cache.ctl("format", "--block-size=16kib").stdout)
    assert cache.digests()[1] == before


@pytest.mark.parametrize("flags, entries", [
    ("--map-ram 32K", 32 * KIB // 40),
    ("--map-ram 100k --block-size auto", 100 * KIB // 40),
    ("--block-size 16K", 2048),
    ("--block-size 16K --map-ram 1G", 2048),
    ("--block-size 16K --map-ram 40K", 1024),
    ("--block-size 64K --map-ram 40K", 512),
])
def test_the_tighter_limit_sets_the_size_of_the_map(make_cache, flags, entries):
    cache = make_cache(ssd=32 * MIB, hdd=MIB, formatted=False)
    said = cache.ctl("format", *flags.split()).stdout
    status = stopped_status(cache)
    assert entries * 0.8 < status["map_capacity"] <= entries  # a few are kept spare
    assert f"up to {status['map_capacity']} entries" in said and status["block_size"] == 4 * KIB


@pytest.mark.parametrize("flags", ["", "--map-ram auto", "--map-ram 1T", "--block-size 4K"])
def test_a_map_needs_no_more_than_an_entry_for_each_block(make_cache, flags):
    cache = make_cache(ssd=32 * MIB, hdd=MIB, formatted=False)
    cache.ctl("format", *flags.split())
    status = stopped_status(cache)
    assert status["map_capacity"] == status["capacity_blocks"] > 32 * MIB // 4096 / 2


def test_format_spares_a_dirty_cache(cache):
    leave_dirty(cache)
    assert_refused(cache, "format", saying="hybridctl drain")
    cache.ctl("format", "--force")
    assert stopped_status(cache)["cached_blocks"] == 0
    cache.ctl("format")


@pytest.mark.parametrize("maker, typed, contents", [
    (["mkfs.ext4", "-qF"], "", "ext4"), (["sfdisk", "-q"], "label: gpt\n,\n", "gpt")])
def test_format_spares_what_the_ssd_holds(make_cache, maker, typed, contents):
    cache = make_cache(hdd=MIB, formatted=False)
    run(*maker, cache.ssd, input=typed)
    assert_refused(cache, "format", saying=contents)
    cache.ctl("format", "--force")
    cache.serve().stop()
    assert not run("blkid", "--probe", cache.ssd, check=False).stdout, "the old contents linger"


def test_format_notices_swapped_disks(cache):
    cache.ssd, cache.hdd = cache.hdd, cache.ssd
    assert_refused(cache, "format", saying="swapped")


@pytest.mark.parametrize("words", [["format", "--force"], ["drain", "--force"], ["check"],
                                   ["detach", "--abandon-dirty"]], ids=" ".join)
def test_one_device_twice_is_always_refused(cache, folder, words):
    cache.hdd = folder / "link"
    cache.hdd.hardlink_to(cache.ssd)
    assert_refused(cache, *words, saying="same device")


def test_a_filesystem_made_over_an_old_cache_is_never_repaired_away(cache):
    second_superblock = read_at(cache.ssd, 4096, SSD_SIZE - 4096)
    run("mkfs.ext4", "-qF", cache.ssd)
    write_at(cache.ssd, second_superblock, SSD_SIZE - 4096)  # not every mkfs clears the end
    assert "ext4" in cache.refused()
    for words in ["format"], ["drain", "--force"], ["detach"], ["detach", "--abandon-dirty"]:
        assert_refused(cache, *words, saying="ext4")


def test_a_running_cache_is_left_alone(cache):
    cache.serve()
    result = cache.ctl("format", "--force", check=False)
    assert result.returncode == 1 and "in use" in result.stderr


# ---- status, drain and check ----

def test_status_tells_whether_the_hdd_is_safe_alone(cache):
    model = leave_dirty(cache)
    before = cache.digests()
    assert "NOT safe to use alone" in hybridctl("status", "--ssd", cache.ssd).stdout
    status = stopped_status(cache)
    assert (status["running"], status["dirty_blocks"]) == (False, DIRTY_BLOCKS)
    assert cache.digests() == before

    cache.ctl("drain")
    model.verify_image(cache.hdd)
    assert "complete, and safe to use alone" in cache.ctl("status").stdout
    assert stopped_status(cache)["cached_blocks"] == DIRTY_BLOCKS


def test_status_shows_the_map_when_that_is_the_fuller(make_cache):
    cache = make_cache(ssd=32 * MIB, formatted=False)
    cache.ctl("format", "--map-ram", "32K")
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    client.pwrite(b"long" * (MIB // 4), 0)
    assert "Map" not in server.ctl("status").stdout
    for offset in range(MIB, 26 * MIB, 128 * KIB):
        client.pwrite(b"x" * 4096, offset)
    status = server.status()
    line = f"{status['map_entries']} of {status['map_capacity']} entries"
    assert status["map_entries"] > 200 and line in server.ctl("status").stdout
    server.stop()
    assert line in cache.ctl("status").stdout


def test_output_that_cannot_be_written_is_a_failure(cache):
    leave_dirty(cache)
    before = cache.digests()
    for words in ["status"], ["detach", "--abandon-dirty"]:
        result = run("sh", "-c", '"$@" >/dev/full', "-", HYBRIDCTL, *words, "--ssd", cache.ssd,
                     check=False)
        assert result.returncode == 1 and "cannot write" in result.stderr
    assert cache.digests() == before


def test_damaged_dirty_data_is_named_and_only_it_is_given_up(cache):
    model = leave_dirty(cache)
    assert "No damage" in cache.ctl("check").stdout
    offset = RANGES[0][0] + 8 * KIB
    damage_block(cache, model, offset)
    model.data[offset:offset + 4096] = read_at(cache.hdd, 4096, offset)

    for command in "check", "drain", "detach":
        result = cache.ctl(command, check=False)
        assert (result.returncode, ranges(result, "damaged")) == (3, [(offset, 4096)])
        assert "--abandon-dirty" in result.stderr
    assert ranges(cache.ctl("detach", "--abandon-dirty"), "abandoned") == [(offset, 4096)]
    model.verify_image(cache.hdd)


def test_check_reports_harmless_damage_and_writes_nothing(cache):
    model = leave_dirty(cache)
    cache.ctl("drain")
    damage_block(cache, model, RANGES[1][0])
    flip_bit(cache.ssd, 100)
    before = cache.digests()
    text = cache.ctl("check").stdout
    assert "Damaged clean blocks: 1." in text and "second copy" in text
    assert cache.digests() == before


def test_forced_drain_lets_the_ssd_win_over_a_changed_hdd(cache):
    model = leave_dirty(cache)
    write_behind_the_cache(cache, model)
    assert_refused(cache, "drain", saying="--force")
    assert_refused(cache, "detach", saying="--abandon-dirty")
    cache.ctl("drain", "--force")
    model.verify_image(cache.hdd)
    model.verify(cache.serve().connect())


def test_force_never_drains_to_another_disk(cache, make_cache):
    leave_dirty(cache)
    cache.hdd = make_cache(hdd=8 * MIB, filled=True, formatted=False).hdd
    assert_refused(cache, "drain", "--force", saying=str(cache.hdd))


# ---- detach ----

def test_detach_leaves_a_complete_hdd_and_no_cache(cache):
    model = leave_dirty(cache)
    cache.ctl("detach", "--state-dir", cache.state_dir)
    model.verify_image(cache.hdd)
    assert "format" in cache.refused()
    assert_refused(cache, "detach", "--abandon-dirty", saying="format")


def test_detach_keeps_the_cache_when_the_hdd_differs(cache):
    leave_dirty(cache)
    cache.ctl("drain")
    flip_bit(cache.hdd, RANGES[0][0] + 32 * KIB)
    for command in "check", "detach":
        result = cache.ctl(command, check=False)
        assert result.returncode == 3 and "differ from the HDD: 1." in result.stderr
    assert stopped_status(cache)["cached_blocks"] == DIRTY_BLOCKS


@pytest.mark.parametrize("hdd", ["intact", "changed", "gone"])
def test_abandoning_lists_the_dirty_data_and_spares_the_hdd(cache, folder, hdd):
    untouched, image = Model(cache.hdd), cache.hdd
    leave_dirty(cache)
    if hdd == "changed":
        write_behind_the_cache(cache, untouched)
    elif hdd == "gone":
        cache.hdd = folder / "absent"
    result = cache.ctl("detach", "--abandon-dirty")
    assert ranges(result, "abandoned") == RANGES and "72 KiB" in result.stdout
    untouched.verify_image(image)
    assert hybridctl("status", "--ssd", cache.ssd, check=False).returncode == 1


def test_abandoning_works_without_a_journal(cache):
    leave_dirty(cache)
    write_at(cache.ssd, b"\x55" * (SSD_SIZE - 8192), 4096)
    for command in "status", "check", "drain", "detach":
        assert_refused(cache, command, saying="damaged", status=3)
    assert "cannot be listed" in cache.ctl("detach", "--abandon-dirty").stdout
    cache.ctl("format")
