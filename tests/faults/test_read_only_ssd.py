"""A worn-out SSD locks itself read-only, with all of its dirty data still readable."""
import fcntl
import json
import os
from pathlib import Path

import pytest

from tests.lab.rig.build import HYBRIDCTL, run
from tests.support.cache import read_at, write_at
from tests.support.dirty import DIRTY_BLOCKS, RANGES, damage_block, leave_dirty, small_cache
from tests.support.model import Model
from tests.support.remedies import follow
from tests.support.system import System

cache = pytest.fixture(small_cache, name="cache")
DEVICES = ["read-only device", "file that fails writes", "device that fails writes"]
every_kind = pytest.mark.parametrize("kind", [*DEVICES, "read-only file"])


@pytest.fixture
def lock(cache, cleanup, loop_device, folder, monkeypatch):
    """lock(kind) turns the cache's SSD into one that takes no writes, and makes it an instance."""
    system = System(folder / "root").enter(monkeypatch)

    def lock_as(kind):
        if kind == "read-only file":
            cache.ssd.chmod(0o444)
        elif kind == "read-only device":
            cache.ssd = loop_device(cache.ssd, "--read-only")
        else:
            memory = os.memfd_create("ssd", os.MFD_ALLOW_SEALING)
            cleanup.callback(os.close, memory)
            os.write(memory, cache.ssd.read_bytes())
            fcntl.fcntl(memory, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE)
            cache.ssd = f"/proc/{os.getpid()}/fd/{memory}"
            if kind == "device that fails writes":
                cache.ssd = loop_device(cache.ssd)
        system.write(f"ssd={cache.ssd}\nhdd={cache.hdd}\nstate-dir={cache.state_dir}\n")
        return system

    return lock_as


def ctl(command, *words, **options):
    """Runs hybridctl on the instance, bound by the permissions of files even as root."""
    bound = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    return run(*bound * (os.geteuid() == 0), HYBRIDCTL, command, "data", *words, **options)


def write_alone(cache, model):
    """Writes the bare HDD where the SSD still has old data, and no sample would notice."""
    offset = RANGES[0][0]
    write_at(cache.hdd, b"newer", offset)
    model.data[offset:offset + 5] = b"newer"


@every_kind
def test_it_is_drained_once(cache, lock, kind):
    model = leave_dirty(cache)
    lock(kind)
    assert "NOT safe" in ctl("status").stdout
    assert f"({DIRTY_BLOCKS} dirty)" in ctl("check").stdout
    assert str(cache.state_dir) in ctl("drain").stderr
    model.verify_image(cache.hdd)
    assert "complete, and safe" in ctl("status").stdout
    write_alone(cache, model)
    for command in "check", "drain", "detach":
        ctl(command)
    model.verify_image(cache.hdd)


@every_kind
@pytest.mark.parametrize("abandon", [False, True], ids=["drained", "abandoned"])
def test_it_is_detached_for_good(cache, lock, kind, abandon):
    untouched, written = Model(cache.hdd), leave_dirty(cache)
    model = untouched if abandon else written
    system = lock(kind)
    output = ctl("detach", *["--abandon-dirty"] * abandon).stdout
    assert output.count("abandoned: offset") == len(RANGES) * abandon
    assert "SSD is free" not in output
    assert os.listdir(system.etc) == ["data.conf.detached"]
    write_alone(cache, model)
    assert "was detached" in cache.ctl("drain", "--state-dir", cache.state_dir, check=False).stderr
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("kind", DEVICES)
def test_the_refused_start_names_the_drain(cache, lock, kind, monkeypatch):
    model = leave_dirty(cache)
    lock(kind)
    monkeypatch.chdir(cache.hdd.parent)
    cache.hdd, cache.state_dir = Path(cache.hdd.name), "state"
    follow(cache.refused())
    model.verify_image(cache.hdd)
    status = json.loads(cache.ctl("status", "--json", "--state-dir=state").stdout)
    assert status["dirty_blocks"] == 0


def test_only_its_damaged_blocks_are_lost(cache, lock):
    model = leave_dirty(cache)
    offset = RANGES[1][0]
    damage_block(cache, model, offset)
    model.data[offset:offset + 4096] = read_at(cache.hdd, 4096, offset)
    lock("read-only file")
    result = ctl("drain", check=False)
    assert result.returncode == 3 and f"damaged: offset {offset} length 4096" in result.stdout
    ctl("detach", "--abandon-dirty")
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("words", [["drain"], ["detach"], ["detach", "--abandon-dirty"]], ids=str)
def test_nothing_is_called_done_without_the_note(cache, lock, words):
    leave_dirty(cache)
    system = lock("read-only file")
    cache.state_dir.chmod(0o555)
    result = ctl(*words, check=False)
    assert result.returncode == 1 and "state-dir" in result.stderr
    assert os.listdir(system.etc) == ["data.conf"]


def test_an_instance_is_freed_from_a_locked_ssd_with_no_metadata(cache, lock):
    write_at(cache.ssd, b"\x55" * (cache.ssd.stat().st_size - 8192), 4096)
    system = lock("read-only file")
    assert "cannot be listed" in ctl("detach", "--abandon-dirty").stdout
    assert os.listdir(system.etc) == ["data.conf.detached"]


@pytest.mark.parametrize("words", [["drain"], ["detach", "--abandon-dirty"]], ids=str)
def test_it_may_be_formatted_if_it_takes_writes_again(cache, lock, words):
    leave_dirty(cache)
    lock("read-only file")
    ctl(*words)
    cache.ssd.chmod(0o644)
    cache.ctl("format", "--state-dir", cache.state_dir)
    cache.serve()
