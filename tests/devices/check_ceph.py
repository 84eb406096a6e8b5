"""`make check-ceph`: the cache over an RBD image that qemu-nbd serves."""
import concurrent.futures
import socket
import subprocess
import uuid

import pytest

from tests.lab.rig.build import MIB, run
from tests.lab.rig.fio import fio_verify
from tests.lab.rig.images import filled_image
from tests.lab.rig.waiting import PATIENCE_S, wait_for
from tests.support.model import Model

IMAGE = "disks/hdd"
CONFIGURATION = """\
[global]
fsid = {fsid}
mon host = {monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
keyring = {home}/keyring
run dir = {home}
crash dir = {home}
admin socket =
log file = {home}/$name.log
mon cluster log file = {home}/cluster.log
mon data = {home}/mon
mon data avail crit = 0
osd data = {home}/osd
osd objectstore = memstore
osd pool default size = 1
osd crush chooseleaf type = 0
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def end(process):
    process.kill()
    process.wait()


@pytest.fixture
def spawn(cleanup):
    def start(*command):
        process = subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL)
        cleanup.callback(end, process)
        return process

    return start


@pytest.fixture
def ceph(folder, spawn, monkeypatch):
    """One monitor, and one OSD that keeps its data in RAM. Clients find them by CEPH_CONF."""
    fsid, monitor = uuid.uuid4(), f"[v2:127.0.0.1:{free_port()}]"
    configuration = folder / "ceph.conf"
    configuration.write_text(CONFIGURATION.format(fsid=fsid, monitor=monitor, home=folder))
    monkeypatch.setenv("CEPH_CONF", str(configuration))
    monkeypatch.delenv("CEPH_ARGS", raising=False)
    (folder / "keyring").touch()
    (folder / "osd").mkdir()

    run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", monitor, folder / "monmap")
    run("ceph-mon", "-i", "a", "--mkfs", "--monmap", folder / "monmap")
    spawn("ceph-mon", "-i", "a", "-f")
    osd_id = uuid.uuid4()
    run("ceph", "osd", "new", osd_id, timeout=PATIENCE_S)
    run("ceph-osd", "-i", 0, "--mkfs", "--osd-uuid", osd_id, timeout=PATIENCE_S)
    spawn("ceph-osd", "-i", 0, "-f")
    run("ceph", "osd", "pool", "create", IMAGE.split("/")[0], 8, timeout=PATIENCE_S)
    return configuration


def test_rbd_through_qemu_nbd(ceph, spawn, make_cache, folder, monkeypatch):
    original = filled_image(folder / "original.img", 64 * MIB)
    run("rbd", "import", "--no-progress", original, IMAGE, timeout=PATIENCE_S)
    monkeypatch.chdir(folder)  # keeps the socket's path short
    uri = "nbd+unix:///?socket=rbd.sock"

    def start_gateway():
        (folder / "rbd.sock").unlink(missing_ok=True)
        process = spawn("qemu-nbd", "--persistent", "--format=raw", "--cache=none",
                        "--discard=unmap", "--socket=/proc/self/cwd/rbd.sock",
                        f"rbd:{IMAGE}:conf={ceph}")
        wait_for(lambda: (folder / "rbd.sock").exists(), "qemu-nbd to listen")
        return process

    gateway = start_gateway()
    cache = make_cache(hdd=uri)
    server = cache.serve(policy="lru", hdd_timeout=f"{PATIENCE_S:.0f}s")
    clients = [server.connect() for _ in range(4)]
    model = Model(original)
    model.verify(clients[0])

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for mode in ("writeback", "writethrough"):
            server.set(mode=mode)
            before = server.status()["hdd_write_bytes"]
            load = pool.submit(model.exercise, clients, 500)
            wait_for(lambda: load.done() or server.status()["hdd_write_bytes"] > before, "writes")
            end(gateway)
            gateway = start_gateway()
            load.result()
    model.verify(clients[0])
    assert "lost the link" in server.log()

    server.set(mode="writeback")
    fio_verify(server.uri, size="32M")
    model.data[:32 * MIB] = clients[0].pread(32 * MIB, 0)
    server.drain()
    server.stop()
    cache.ctl("check")
    end(gateway)
    run("rbd", "export", "--no-progress", IMAGE, folder / "exported.img", timeout=PATIENCE_S)
    model.verify_image(folder / "exported.img")
