"""One machine's life with the package, from `apt install` to bare disks. Run by `make check-boot`.

The tests share the machine, and run in order. It has four instances:

    data    a whole disk with an old UUID= line in fstab, set up by the README's five commands
    parts   a disk with a partition and an LVM volume, in a file written by hand
    image   two image files, on a filesystem of their own with awkward characters in its path
    remote  an HDD that is an NBD URI
"""
import json
import re
import shutil
import time

import pytest

from tests.boot.machine import Machine
from tests.lab.rig.build import BUILD, MIB

DISKS = {"ssd1": 64, "hdd1": 256, "ssd2": 64, "hdd2": 256, "store": 512}
BY_ID = "/dev/disk/by-id/virtio-"
DATA_UUID = "11111111-1111-4111-8111-111111111111"
PART_UUID = "22222222-2222-4222-8222-222222222222"
VOLUME_UUID = "33333333-3333-4333-8333-333333333333"
STORE = "/srv/my 100% store"
KEEP_DIRTY = "policy=lru idle-delay=0 dirty-high=100"
NAMES = "data", "parts", "image", "remote"
# With these the HDD has over 2 KiB of links.
MANY_LINKS = [f"disk/by-shelf/{number:060}" for number in range(30)]
MOUNTS = "/srv/data /srv/part /srv/volume /srv/image /srv/remote"


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("boot")
    machine = Machine(folder)
    for name, size in DISKS.items():
        machine.add_disk(name, size * MIB)
    machine.copy_in(next(BUILD.glob("nbdkit-hybrid_*.deb")), "/package.deb")
    yield machine
    machine.close()
    shutil.rmtree(folder)


def start_limit(name, limit):
    folder = f"/etc/systemd/system/nbdkit-hybrid@{name}.service.d"
    return f"mkdir {folder}; printf '[Service]\\nTimeoutStartSec={limit}\\n' >{folder}/limit.conf"


def dirty_blocks(machine, name):
    return json.loads(machine.run(f"hybridctl status {name} --json"))["dirty_blocks"]


def assert_cached(machine, mount):
    machine.wait_until(f"mountpoint {mount}")
    assert "nbd" in machine.run(f"lsblk -sno KNAME $(findmnt -no SOURCE {mount})")


def assert_hidden(machine, disk):
    machine.run("udevadm settle")
    for node in machine.run(f"lsblk -rpno KNAME {disk}").split():
        assert not re.search("by-uuid|by-label", machine.run(f"udevadm info -q symlink {node}"))
        properties = machine.run(f"udevadm info -q property {node}").split()
        assert {"UDISKS_IGNORE=1", "ID_FS_TYPE=nbdkit_hybrid_member"} <= set(properties)


def assert_unmountable(machine, disk):
    machine.wait_until(f"! /usr/libexec/nbdkit-hybrid/helper unclaimed {disk}")
    assert "busy" in machine.refuses(f"mount {disk} /mnt")


def test_five_commands(machine):
    machine.boot(*DISKS)
    machine.run(start_limit("", "10min") + """
        echo DefaultDeviceTimeoutSec=10min >>/etc/systemd/system.conf
        echo update_initramfs=no >>/etc/initramfs-tools/update-initramfs.conf""")
    machine.run(f"""
        mkfs.ext4 -q -U {DATA_UUID} {BY_ID}hdd1
        mount {BY_ID}hdd1 /mnt; echo before >/mnt/old; umount /mnt""")

    machine.run("apt-get install -y /package.deb")
    machine.run("hybridctl format --ssd /dev/vdb --hdd /dev/vdc")
    enabled = machine.run(f"hybridctl enable data --ssd /dev/vdb --hdd /dev/vdc {KEEP_DIRTY}")
    machine.run("echo '/dev/hybrid/data /srv/data auto nofail 0 2' >>/etc/fstab")
    machine.run("mount --mkdir /srv/data")

    assert machine.run("cat /srv/data/old") == "before"
    assert f"hdd={BY_ID}hdd1" in machine.run("cat /etc/nbdkit-hybrid/data.conf")
    assert "update-initramfs" in enabled
    assert_hidden(machine, BY_ID + "hdd1")
    assert machine.run("lsblk -no FSTYPE /dev/vdb") == "nbdkit_hybrid_cache"
    machine.run(f"[ /dev/disk/by-uuid/{DATA_UUID} -ef /dev/hybrid/data ]")
    machine.run(f"mkdir /srv/old; echo UUID={DATA_UUID} /srv/old ext4 nofail 0 0 >>/etc/fstab")


def test_the_server_is_protected_and_confined(machine):
    process = "/proc/" + machine.run("systemctl show -P MainPID nbdkit-hybrid@data")
    assert machine.run(f"cat {process}/oom_score_adj") == "-1000"
    status = dict(re.findall(r"(\w+):\s+(\w+)", machine.run(f"cat {process}/status")))
    assert int(status["VmLck"]) > 0 and status["Seccomp"] == "2" and status["NoNewPrivs"] == "1"
    assert int(status["VmRSS"]) < 256 * 1024
    memalloc_noio = 0x80000
    flags = machine.run(f"cut -d' ' -f9 {process}/task/*/stat").split()
    assert all(int(thread) & memalloc_noio for thread in flags)
    assert "io_uring" in machine.run(f"ls -l {process}/fd")
    assert "denied" in machine.refuses(
        "setpriv --reuid=65534 nbdinfo nbd+unix://?socket=/run/nbdkit-hybrid/data/nbd")
    machine.run("systemd-analyze security --threshold=35 nbdkit-hybrid@data | tail -n1")


def test_no_tuning_rule_gives_the_device_a_scheduler(machine):
    scheduler = "/sys/block/$(basename $(realpath /dev/hybrid/data))/queue/scheduler"
    # The rule stays, so that later starts meet it too.
    machine.run("""
        echo 'KERNEL=="nbd*", ENV{DEVTYPE}=="disk", ATTR{queue/scheduler}="mq-deadline"' \\
          >/etc/udev/rules.d/99-tuning.rules
        udevadm control --reload; udevadm trigger --settle /dev/hybrid/data""")
    assert "[none]" in machine.run(f"cat {scheduler}")


def test_an_hdd_keeps_many_links(machine):
    machine.run(f"""
        printf 'ENV{{ID_SERIAL}}=="hdd1", SYMLINK+="%s"\\n' {' '.join(MANY_LINKS)} \\
          >/etc/udev/rules.d/61-shelf.rules
        udevadm control --reload; udevadm trigger --settle {BY_ID}hdd1""")
    assert set(MANY_LINKS) < set(machine.run(f"udevadm info -q symlink {BY_ID}hdd1").split())
    assert_hidden(machine, BY_ID + "hdd1")


def test_a_file_written_by_hand(machine):
    machine.run(f"""
        printf 'label: gpt\\n,100M\\n,\\n' | sfdisk -q {BY_ID}hdd2; udevadm settle
        mkfs.ext4 -q -U {PART_UUID} {BY_ID}hdd2-part1
        vgcreate group {BY_ID}hdd2-part2; lvcreate -n volume -l 100%FREE group
        mkfs.ext4 -q -U {VOLUME_UUID} /dev/group/volume; vgchange -an group
        echo UUID={PART_UUID} /srv/part ext4 nofail 0 2 >>/etc/fstab
        echo /dev/group/volume /srv/volume ext4 nofail 0 2 >>/etc/fstab
        printf '\\xef\\xbb\\xbfssd = "{BY_ID}ssd2"\\r\\nhdd=/dev/vde # slow\\r\\n' >/tmp/parts
        printf '%s\\r\\n' {KEEP_DIRTY} | cat /tmp/parts - >/etc/nbdkit-hybrid/parts.conf
        hybridctl format parts""")
    machine.refuses("systemctl enable --now nbdkit-hybrid@parts")
    machine.wait_until(f"journalctl -u nbdkit-hybrid@parts | grep 'write hdd={BY_ID}hdd2'")
    machine.run(f"""
        sed -i 's|/dev/vde|{BY_ID}hdd2|' /etc/nbdkit-hybrid/parts.conf
        systemctl start nbdkit-hybrid@parts
        mount --mkdir /srv/part; mount --mkdir /srv/volume
        [ /dev/hybrid/parts-part1 -ef /dev/disk/by-uuid/{PART_UUID} ]""")
    assert_hidden(machine, BY_ID + "hdd2")
    assert_cached(machine, "/srv/volume")
    assert machine.run("pvs --noheadings -o pv_name --config "
                       "'devices/external_device_info_source=\"udev\"'").startswith("/dev/nbd")


def test_image_files_and_a_uri(machine):
    escaped = STORE.replace(" ", "\\040")
    machine.run(f"""
        mkfs.ext4 -q {BY_ID}store
        echo '{BY_ID}store {escaped} ext4 defaults 0 2' >>/etc/fstab
        mount --mkdir '{STORE}'; cd '{STORE}'
        truncate -s 32M ssd3 ssd4; truncate -s 128M hdd3 /var/hdd4
        printf '%s\\n' [Unit] Before=nbdkit-hybrid@remote.service [Service] \\
          'ExecStart=nbdkit -f -i 127.0.0.1 file /var/hdd4' [Install] WantedBy=multi-user.target \\
          >/etc/systemd/system/far.service
        systemctl enable --now far""")
    machine.wait_until("nbdinfo nbd://127.0.0.1")
    for name, disks, more in (("image", "--ssd ssd3 --hdd hdd3", ""),
                              ("remote", "--ssd ssd4 --hdd nbd://127.0.0.1", ",_netdev")):
        machine.run(f"""
            cd '{STORE}'; hybridctl format {disks}; hybridctl enable {name} {disks} {KEEP_DIRTY}
            mkfs.ext4 -q /dev/hybrid/{name}
            echo /dev/hybrid/{name} /srv/{name} ext4 defaults{more} 0 2 >>/etc/fstab
            mount --mkdir /srv/{name}""")


def test_a_reboot_with_dirty_data_loses_nothing(machine):
    # A service that writes its last words while the machine is going down.
    machine.run(f"""
        for mount in {MOUNTS}; do head -c 4M /dev/urandom >$mount/flushed; done; sync
        systemd-run --unit=late -p RemainAfterExit=yes -p 'WorkingDirectory=/srv/volume' \\
          -p 'ExecStop=sh -c "sleep 5; echo words >last"' true
        for mount in {MOUNTS}; do head -c 1M /dev/urandom >$mount/unflushed; done
        md5sum /srv/*/*flushed >/sums""")
    before = {name: dirty_blocks(machine, name) for name in NAMES}
    assert min(before.values()) >= 4 * MIB // 4096
    start = time.monotonic()
    machine.shut_down()
    print(f"The shutdown took {time.monotonic() - start:.0f} s")

    machine.boot(*reversed(DISKS))
    for mount in *MOUNTS.split(), "/srv/old":
        assert_cached(machine, mount)
    machine.run("md5sum --check /sums")
    assert machine.run("cat /sys/block/nbd*/pid | wc -l") == str(len(NAMES))
    machine.run("for pid in /sys/block/nbd*/pid; do grep -F [none] ${pid%pid}queue/scheduler; done")
    assert machine.run("cat /srv/volume/last") == "words"
    for name in NAMES:
        assert dirty_blocks(machine, name) >= before[name], "the stop drained"
    journal = machine.run("journalctl --boot=-1 --output=cat; journalctl --boot --output=cat")
    assert not re.search("ordering cycle|recovering journal|I/O error|still in use|Failed unmount"
                         "|nbdkit-hybrid.*timed out", journal)
    assert machine.run("systemctl --failed --no-legend") == ""
    assert_hidden(machine, BY_ID + "hdd1")
    assert_hidden(machine, BY_ID + "hdd2")


def test_a_crash_is_never_hidden(machine):
    machine.run("systemctl kill --signal=KILL --kill-whom=main nbdkit-hybrid@data")
    machine.wait_until("systemctl is-failed nbdkit-hybrid@data")
    write = "dd if=/dev/zero of=/srv/data/after bs=4k count=1 conv=fsync"
    machine.refuses(write)
    assert_unmountable(machine, BY_ID + "hdd1")
    machine.refuses("systemctl start nbdkit-hybrid@data")
    machine.wait_until("journalctl -u nbdkit-hybrid@data | grep 'Unmount it'")
    machine.refuses(write)
    machine.run(f"""
        umount /srv/data /srv/old; systemctl start nbdkit-hybrid@data; mount /srv/data
        md5sum --check /sums; {write}""")


def test_a_lost_dirty_block_is_in_the_journal(machine):
    write = "dd of=/srv/image/doomed bs=12k count=1 iflag=fullblock oflag=direct conv=notrunc,fsync"
    machine.run(f"""
        printf '%6144s%-6144s' '' doomed-block | {write}
        at=$(grep -abo -m1 doomed-block '{STORE}/ssd3' | cut -d: -f1)
        printf X | dd of='{STORE}/ssd3' bs=1 seek=$at conv=notrunc,fsync""")
    assert "Input/output error" in machine.refuses(
        "dd if=/srv/image/doomed of=/dev/null bs=12k iflag=direct")
    machine.wait_until("journalctl -u nbdkit-hybrid@image | grep 'dirty block at offset'")
    # The damaged block lies wholly inside the file, so writing the file again mends it.
    machine.run(f"{write} </dev/zero")


def test_a_refused_start_fails_at_once_and_is_in_the_journal(machine):
    machine.run("""
        truncate -s 32M /var/blank /var/hdd5
        printf '%s\\n' ssd=/var/blank hdd=/var/hdd5 >/etc/nbdkit-hybrid/blank.conf
        systemctl daemon-reload""")
    machine.refuses("systemctl start nbdkit-hybrid@blank")
    assert machine.run("systemctl show -P Result nbdkit-hybrid@blank") == "exit-code"
    machine.wait_until("journalctl -u nbdkit-hybrid@blank | grep 'error: .*/var/blank'")
    machine.run("rm /etc/nbdkit-hybrid/blank.conf; systemctl reset-failed nbdkit-hybrid@blank")


def test_a_stop_unmounts_and_the_hdd_stays_held(machine):
    # Neither the stop nor the start may need a temporary file.
    machine.run("mount -t tmpfs -o ro none /tmp; systemctl stop nbdkit-hybrid@parts")
    machine.wait_until("[ ! -e /dev/hybrid/parts ] && [ ! -e /dev/hybrid/parts-part1 ]")
    machine.refuses("mountpoint /srv/part || mountpoint /srv/volume")
    assert_unmountable(machine, BY_ID + "hdd2-part1")
    machine.run("hybridctl check parts")
    assert_unmountable(machine, BY_ID + "hdd2-part1")
    machine.run("systemctl start nbdkit-hybrid@parts; mount /srv/part; mount /srv/volume")
    machine.run("umount /tmp; md5sum --check /sums")


def test_the_package_is_upgraded_but_not_removed_under_an_instance(machine):
    server = machine.run("systemctl show -P MainPID nbdkit-hybrid@data")
    machine.run("dpkg --install /package.deb")
    assert "hybridctl detach" in machine.refuses("dpkg --remove nbdkit-hybrid")
    assert machine.run("systemctl show -P MainPID nbdkit-hybrid@data") == server


def test_without_the_ssd_the_bare_hdd_is_never_mounted(machine):
    """The initramfs knows no instance, and the disk of `data` has a new serial number."""
    machine.run(start_limit("parts", "30s"))
    machine.shut_down()
    machine.boot("hdd2", "store", "hdd1", serials={"hdd1": "enclosure"})
    assert machine.refuses("systemctl is-active nbdkit-hybrid@data") == "activating"
    assert_hidden(machine, BY_ID + "enclosure")
    assert_unmountable(machine, BY_ID + "enclosure")
    assert_unmountable(machine, BY_ID + "hdd2-part1")
    assert_hidden(machine, BY_ID + "hdd2")
    machine.attempt("vgchange -ay; mount -a")
    for mount in "/srv/data", "/srv/old", "/srv/part", "/srv/volume":
        machine.refuses(f"mountpoint {mount}")
    assert_cached(machine, "/srv/image")
    machine.wait_until("systemctl is-failed nbdkit-hybrid@parts")
    assert machine.run("systemctl show -P Result nbdkit-hybrid@parts") == "timeout"
    # On a slow machine the short limit can come before the first message, so this start has none.
    machine.run("""
        folder=/run/systemd/system/nbdkit-hybrid@parts.service.d; mkdir -p $folder
        printf '[Service]\\nTimeoutStartSec=infinity\\n' >$folder/no-limit.conf
        systemctl daemon-reload; systemctl start --no-block nbdkit-hybrid@parts""")
    machine.wait_until(f"journalctl -b -u nbdkit-hybrid@parts | grep 'Waiting for {BY_ID}ssd2'")


def test_the_initramfs_leaves_a_known_hdd_alone(machine):
    machine.run("systemctl mask --no-reload nbdkit-hybrid-hold@.service")
    machine.shut_down()
    machine.rebuild_initramfs()
    machine.boot("ssd1", "hdd1", "hdd2", "store")
    machine.refuses("dmsetup info group-volume")
    machine.run("systemctl unmask nbdkit-hybrid-hold@.service; udevadm trigger --settle -s block")
    assert_unmountable(machine, BY_ID + "hdd2-part1")


def test_detach_leaves_a_plain_disk(machine):
    assert_cached(machine, "/srv/data")
    assert "in use" in machine.refuses("hybridctl detach data")
    machine.run("systemctl stop nbdkit-hybrid@data")
    machine.run("hybridctl detach data")
    machine.run("sed -i '/hybrid.data/d' /etc/fstab; e2fsck -fn /dev/vdc; mount /srv/old")
    assert machine.run("findmnt -no SOURCE /srv/old") == "/dev/vdc"
    machine.run("grep /data/ /sums | sed s/data/old/ | md5sum --check")
    machine.refuses("systemctl is-enabled nbdkit-hybrid@data")


def test_an_ssd_that_is_gone_for_good(machine):
    assert "--abandon-dirty" in machine.refuses("hybridctl detach parts")
    machine.run("hybridctl detach parts --abandon-dirty")
    machine.run(f"[ /dev/disk/by-uuid/{PART_UUID} -ef {BY_ID}hdd2-part1 ]")
    # The disk is busy again at once, since LVM and fstab are now free to use it.
    machine.wait_until(
        f"! systemctl is-active nbdkit-hybrid-hold@$(basename $(realpath {BY_ID}hdd2))")
    machine.wait_until("[ -e /dev/group/volume ]")


def test_the_machine_boots_without_the_package(machine):
    machine.run(f"""
        systemctl stop nbdkit-hybrid@image nbdkit-hybrid@remote
        hybridctl detach image; hybridctl detach --ssd '{STORE}/ssd4' --hdd nbd://127.0.0.1
        sed -i /hybrid/d /etc/fstab; dpkg --purge nbdkit-hybrid""")
    machine.shut_down()
    machine.boot(*DISKS)
    for mount in "/srv/old", "/srv/part", "/srv/volume":
        machine.wait_until(f"mountpoint {mount}")
    assert machine.run("systemctl --failed --no-legend") == ""
