"""What is refused because of what the disks hold or are, and whether the advice keeps the data."""
import os
import struct
import uuid
from pathlib import Path

import pytest

from tests.lab.rig.build import KIB, MIB, hybridctl, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.lab.rig.layout import Layout
from tests.support.cache import KEEP_DIRTY, flip_bit, read_at, write_at
from tests.support.dirty import RANGES, SSD_SIZE, damage_block, leave_dirty, small_cache
from tests.support.model import Model
from tests.support.remedies import assert_harmless, commands_in, follow, paste
from tests.support.system import System, enable, parameters

OPENING_COMMANDS = [["status"], ["check"], ["drain"], ["drain", "--force"], ["detach"],
                    ["detach", "--abandon-dirty"], ["enable", "data"], ["format"]]
IMAGE_FORMATS = ["qcow2", "qcow", "qed", "vmdk", "vdi", "vhdx", "vpc", "parallels"]


@pytest.fixture(autouse=True)
def system(folder, monkeypatch):
    return System(folder / "root").enter(monkeypatch)


@pytest.fixture
def cache(make_cache, monkeypatch):
    """Its names are short enough to be printed in commands, and need quotes in a shell."""
    cache = small_cache(make_cache)
    monkeypatch.chdir(cache.ssd.parent)
    cache.ssd = cache.ssd.rename("Bob's $SSD")
    cache.hdd = cache.hdd.rename("slow disk")
    cache.state_dir = Path("state")
    return cache


def refusal(cache, *words):
    before = cache.digests()
    result = cache.ctl(*words, check=False)
    assert result.returncode in (1, 3) and result.stderr.count("\n") == 1, (words, result.stderr)
    assert cache.digests() == before
    return result.stderr


def all_refusals(cache):
    return [cache.refused(), *(refusal(cache, *words) for words in OPENING_COMMANDS)]


def swap(cache):
    cache.ssd, cache.hdd = cache.hdd, cache.ssd


def make_image(path, image_format="qcow2"):
    run("qemu-img", "create", "-f", image_format, path, "64M")
    return path


# ---- Swapped disks ----

@pytest.mark.parametrize("hdd", ["ext4", "noise", "blank", "another cache"])
def test_swapped_disks_are_called_swapped_by_everything(make_cache, folder, hdd):
    image = (filled_image if hdd == "noise" else sparse_image)(folder / "hdd.img", 12 * MIB)
    if hdd == "ext4":
        run("mkfs.ext4", "-qF", image)
    elif hdd == "another cache":
        make_cache(ssd=image, hdd=MIB, filled=True)
    cache = make_cache(ssd=4 * MIB, hdd=image, formatted=False)
    cache.ctl("format", "--force")
    leave_dirty(cache)
    swap(cache)
    for message in *all_refusals(cache), refusal(cache, "format", "--force"):
        assert "are swapped" in message and "format" not in message.replace(str(folder), "")


def test_an_instance_with_swapped_disks_is_not_retired(cache, system):
    leave_dirty(cache)
    system.write(f'ssd="{cache.hdd.resolve()}"\nhdd="{cache.ssd.resolve()}"\n')
    for words in ["status"], ["detach"], ["detach", "--abandon-dirty"]:
        result = hybridctl(*words, "data", check=False)
        assert result.returncode == 1 and "are swapped" in result.stderr
        assert_harmless(result.stderr)
    assert os.listdir(system.etc) == ["data.conf"]


@pytest.mark.parametrize("contents", ["ext4", "noise", "one sector"])
def test_data_on_the_larger_disk_looks_swapped(make_cache, contents):
    cache = make_cache(ssd=16 * MIB, hdd=4 * MIB, formatted=False)
    if contents == "ext4":
        run("mkfs.ext4", "-qF", cache.ssd)
    elif contents == "noise":
        filled_image(cache.ssd, 16 * MIB)
    else:
        write_at(cache.ssd, b"data", 9 * MIB + 40 * KIB)
    for message in all_refusals(cache):
        assert "swapped" in message and not commands_in(message)
        assert_harmless(message)
    cache.ctl("format", "--force")


@pytest.mark.parametrize("image_format", IMAGE_FORMATS)
def test_a_disk_image_is_not_erased(make_cache, folder, image_format):
    image = make_image(folder / "image", image_format)
    os.truncate(image, max(4 * MIB, image.stat().st_size))
    cache = make_cache(ssd=image, hdd=32 * MIB, formatted=False)
    for command in "format", "drain":
        assert f"a {image_format} disk image" in refusal(cache, command)


@pytest.mark.parametrize("ssd", ["used", "erased flash", "detached"])
def test_harmless_formats_need_no_force(make_cache, ssd):
    cache = make_cache(ssd=12 * MIB, hdd=(16 if ssd == "used" else 8) * MIB, filled=True,
                       formatted=ssd == "detached")
    if ssd == "used":
        filled_image(cache.ssd, 12 * MIB, seed=5)
    elif ssd == "erased flash":
        cache.ssd.write_bytes(b"\xff" * (12 * MIB))
    else:
        leave_dirty(cache)
        cache.ctl("detach")
    assert cache.ctl("format").stderr == ""


# ---- Advice ----

def test_a_blank_ssd_is_formatted_by_the_advice(cache):
    sparse_image(cache.ssd, SSD_SIZE)
    follow(cache.refused())
    cache.serve()


@pytest.mark.parametrize("maker", ["mkswap", "sfdisk"])
def test_the_advice_saves_a_dirty_cache_from_under_a_new_signature(cache, maker):
    model = leave_dirty(cache)
    run(maker, cache.ssd, input="label: dos\n,\n")
    messages = all_refusals(cache)
    for message in messages:
        assert "wipefs" in message
        assert_harmless(message)
    follow(messages[0])
    model.verify_image(cache.hdd)


def test_the_advice_of_a_refused_format_saves_the_dirty_data(cache):
    model = leave_dirty(cache)
    follow(refusal(cache, "format"))
    model.verify_image(cache.hdd)
    cache.ctl("format")


@pytest.mark.parametrize("size", [4 * MIB, 8 * MIB])
def test_a_wrong_hdd_is_no_reason_to_lose_dirty_data(cache, size):
    leave_dirty(cache)
    cache.hdd = filled_image(Path("other"), size, seed=9)
    for message in all_refusals(cache):
        assert_harmless(message)
        assert not any("format" in command for command in commands_in(message))


def test_a_clean_cache_is_moved_to_another_hdd_by_the_advice(cache):
    cache.hdd = filled_image(Path("other"), 8 * MIB, seed=9)
    follow(cache.refused())
    cache.serve()


@pytest.mark.parametrize("length", [7, 8 * MIB], ids=["mounted", "unrecognisable"])
def test_the_first_advice_on_a_changed_hdd_keeps_the_dirty_data(cache, length):
    server = cache.serve()
    server.connect().trim(MIB, 2 * MIB)  # This changes how the cache samples its HDD.
    server.stop()
    model = leave_dirty(cache)
    write_at(cache.hdd, b"x" * length, 0)
    paste(commands_in(cache.refused())[0])
    for offset, size in RANGES:
        assert read_at(cache.hdd, size, offset) == model.data[offset:offset + size]


def test_an_ssd_that_was_cut_short_is_not_given_up(cache):
    leave_dirty(cache)
    os.truncate(cache.ssd, SSD_SIZE // 2)
    for message in cache.refused(), refusal(cache, "drain"), refusal(cache, "format"):
        assert "restore its size" in message
        assert_harmless(message)


def test_a_bad_file_in_the_state_dir_is_not_blamed_on_the_ssd(cache):
    leave_dirty(cache)
    [cache_id] = struct.unpack("<Q", read_at(cache.ssd, 8, 24))
    (cache.state_dir / f"{cache_id:016x}.marker").write_text("garbage")
    assert_harmless(cache.refused())


def test_the_advice_on_damaged_blocks_gives_up_only_them(cache):
    model = leave_dirty(cache)
    offset = RANGES[0][0]
    damage_block(cache, model, offset)
    model.data[offset:offset + 4096] = read_at(cache.hdd, 4096, offset)
    commands = commands_in(cache.ctl("check", check=False).stderr)
    assert [paste(command, check=False).returncode for command in commands] == [3, 0]
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("command", ["drain", "format"])
def test_the_last_resort_for_lost_metadata_works(cache, command):
    for part in Layout(cache.ssd).superblocks:
        flip_bit(cache.ssd, part.start + 44)
    message = refusal(cache, command)
    assert message.index("bad cable") < message.index("`")
    paste(*commands_in(message))
    cache.ctl("format")


def test_a_command_is_never_cut_short(cache):
    leave_dirty(cache)
    run("mkswap", cache.ssd)
    cache.ssd = f"{'./' * 200}{cache.ssd}"
    assert commands_in(refusal(cache, "drain")) == [
        "wipefs --all SSD", "hybridctl drain --ssd SSD --hdd HDD"]


# ---- Old signatures ----

def add_raid_1_0(path):
    """The superblock of md's format 1.0, which lies 8 KiB or a little more before the end."""
    sector = (path.stat().st_size // 512 - 16) & ~7
    block = bytearray(256)
    struct.pack_into("<II8x16s", block, 0, 0xa92b4efc, 1, uuid.uuid4().bytes)
    struct.pack_into("<Q", block, 144, sector)
    total = sum(struct.unpack("<64I", block))
    struct.pack_into("<I", block, 216, ((total & 0xffffffff) + (total >> 32)) & 0xffffffff)
    write_at(path, block, sector * 512)


def signatures(path):
    return run("wipefs", "--noheadings", "--output=TYPE", path).stdout.split()


@pytest.mark.parametrize("kind", ["file", "block device"])
@pytest.mark.parametrize("block_size", ["4K", "64K"])
def test_format_leaves_no_old_signature(make_cache, folder, loop_device, kind, block_size):
    # The size puts the second GPT header behind the cache's last page.
    image = sparse_image(folder / "ssd.img", 16 * MIB + 1024)
    run("sfdisk", "-q", image, input="label: gpt\n")
    add_raid_1_0(image)
    assert {"gpt", "linux_raid_member"} <= set(signatures(image))
    cache = make_cache(ssd=image if kind == "file" else loop_device(image), formatted=False)
    cache.ctl("format", "--force", "--block-size", block_size)
    assert signatures(image) == []
    assert "No damage" in cache.ctl("check").stdout


def test_a_forced_format_that_is_refused_wipes_nothing(make_cache):
    cache = make_cache(hdd=0, formatted=False)
    add_raid_1_0(cache.ssd)
    assert "empty" in refusal(cache, "format", "--force")


# ---- HDDs that cannot work ----

@pytest.mark.parametrize("image_format", IMAGE_FORMATS)
def test_a_container_is_refused_as_the_hdd(make_cache, folder, image_format):
    cache = make_cache(hdd=make_image(folder / "image", image_format), formatted=False)
    assert f"qemu-nbd --persistent --format={image_format}," in refusal(cache, "format")
    assert "qemu-nbd" in cache.ctl("format", "--force").stderr
    assert "qemu-nbd" in cache.serve().log()


@pytest.mark.parametrize("kind", ["file", "block device"])
def test_a_header_that_a_client_wrote_never_stops_a_cache(make_cache, folder, loop_device, kind):
    image = sparse_image(folder / "hdd.img", 8 * MIB)
    cache = make_cache(hdd=image if kind == "file" else loop_device(image))
    server = cache.serve(**KEEP_DIRTY)
    server.connect().pwrite(make_image(folder / "image").read_bytes(), 0)
    server.drain()
    server.stop()
    model = leave_dirty(cache)
    cache.ctl("drain")
    model.verify_image(image)
    assert "warning" in cache.ctl("format").stderr
    enable(cache)


def test_an_image_on_a_block_device_may_be_cached(make_cache, folder, loop_device):
    image = make_image(folder / "image")
    os.truncate(image, 8 * MIB)
    cache = make_cache(hdd=loop_device(image), formatted=False)
    assert "qcow2" in cache.ctl("format").stderr
    Model(image).verify(cache.serve().connect())


class Sysfs:
    """A made-up /sys, which describes real devices and ones that do not exist."""

    def __init__(self, system):
        self.root = system.root / "sys"
        (self.root / "dev/block").mkdir(parents=True)
        self.count = 0

    def add(self, number=None, on=(), disk=None, **attributes):
        """`on` are the devices below a mapping, and `disk` is the one that has this partition."""
        self.count += 1
        name = f"{os.major(number)}:{os.minor(number)}" if number else f"4000:{self.count}"
        directory = (disk or self.root / "devices") / name
        (directory / "slaves").mkdir(parents=True)
        (self.root / "dev/block" / name).symlink_to(directory)
        for below in on:
            (directory / "slaves" / below.name).symlink_to(below)
        for key, value in {"dev": name, "partition": int(bool(disk)), **attributes}.items():
            path = directory / key.replace("__", "/")
            path.parent.mkdir(exist_ok=True)
            path.write_text(f"{value}\n")
        return directory

    def luks(self, number=None):
        return self.add(number, on=[self.add()], dm__uuid="CRYPT-LUKS2-0123-secret")


@pytest.fixture
def disks(make_cache, folder, loop_device):
    """A cache on two block devices, and their numbers."""
    ssd, hdd = (loop_device(sparse_image(folder / name, 8 * MIB)) for name in ("ssd", "hdd"))
    return make_cache(ssd, hdd), os.stat(ssd).st_rdev, os.stat(hdd).st_rdev


@pytest.mark.parametrize("role", ["SSD", "HDD"])
def test_a_host_managed_disk_gets_no_new_cache(disks, system, role):
    cache, ssd, hdd = disks
    model = leave_dirty(cache)
    sysfs = Sysfs(system)
    sysfs.add(ssd if role == "SSD" else hdd, queue__zoned="host-managed")
    for words in ["format", "--force"], ["enable", "data"]:
        message = refusal(cache, *words)
        assert f"the {role} " in message and "dm-zoned" in message
    server = cache.serve()
    assert "host-managed" in server.log()
    model.verify(server.connect())


def test_a_host_aware_disk_is_accepted(disks, system):
    cache, _, hdd = disks
    Sysfs(system).add(hdd, queue__zoned="host-aware")
    assert cache.ctl("format").stderr == ""


# ---- Encryption ----

STACKS = {
    "luks": lambda sysfs, top: sysfs.luks(top),
    "lvm on luks": lambda sysfs, top: sysfs.add(top, on=[sysfs.luks()], dm__uuid="LVM-x"),
    "partition of raid on luks":
        lambda sysfs, top: sysfs.add(top, disk=sysfs.add(on=[sysfs.luks(), sysfs.luks()])),
    "half on luks": lambda sysfs, top: sysfs.add(top, on=[sysfs.add(), sysfs.luks()]),
    "lvm": lambda sysfs, top: sysfs.add(top, on=[sysfs.add()], dm__uuid="LVM-x"),
    "integrity": lambda sysfs, top: sysfs.add(top, dm__uuid="CRYPT-INTEGRITY-x"),
}


@pytest.mark.parametrize("hdd_stack, ssd_stack, warns", [
    ("luks", "lvm", True), ("lvm on luks", "lvm", True), ("partition of raid on luks", "lvm", True),
    ("half on luks", "lvm", True), ("luks", "half on luks", True), ("luks", "integrity", True),
    ("luks", "lvm on luks", False), ("lvm", "lvm", False), ("integrity", "lvm", False)])
def test_a_clear_cache_of_an_encrypted_hdd_is_warned_of(disks, system, hdd_stack, ssd_stack, warns):
    cache, ssd, hdd = disks
    sysfs = Sysfs(system)
    STACKS[hdd_stack](sysfs, hdd)
    STACKS[ssd_stack](sysfs, ssd)
    for result in cache.ctl("format"), enable(cache), hybridctl("enable", "data"):
        assert result.stderr.count("in the clear") == warns


def test_an_image_on_an_encrypted_filesystem_counts_as_encrypted(disks, system, folder):
    cache, _, _ = disks
    source = run("findmnt", "--noheadings", "--nofsroot", "--output=SOURCE", "--target", folder)
    holder = Path(source.stdout.split()[-1])
    if not os.major(folder.stat().st_dev) and not holder.is_block_device():
        pytest.skip("the images are on no block device")
    Sysfs(system).luks(holder.stat().st_rdev if holder.is_block_device() else folder.stat().st_dev)
    cache.hdd = sparse_image(folder / "image", 8 * MIB)
    assert "in the clear" in cache.ctl("format").stderr


# ---- Relative paths ----

def test_enable_saves_relative_paths_in_full(make_cache, nbdkit):
    remote = nbdkit("memory", "8M")
    socket = Path(remote.uri.partition("socket=")[2])
    cache = make_cache(hdd=remote.uri)
    hybridctl("enable", "data", "--ssd", cache.ssd, "--hdd", f"nbd+unix:///?socket={socket.name}",
              "state-dir=not yet made", cwd=socket.parent)
    assert {f"hdd=nbd+unix:///?socket={socket}", f"state-dir={socket.parent}/not yet made"} <= set(
        parameters().stdout.splitlines())
    hybridctl("check", "data", cwd="/")


def test_enable_refuses_a_socket_too_deep_for_the_service(cache, system):
    deep = Path("d" * 120)
    deep.mkdir()
    result = hybridctl("enable", "data", "--ssd", cache.ssd.resolve(), "--hdd",
                       "nbd+unix:///?socket=hdd.sock", cwd=deep, check=False)
    assert result.returncode == 2 and "too long" in result.stderr
    assert os.listdir(system.etc) == []
