"""A client that vanishes, or breaks the protocol, takes only its own connection down."""
import os
import socket
import struct

import nbd
import pytest

from tests.lab.rig.build import KIB, MIB
from tests.lab.rig.waiting import wait_for
from tests.support.cache import KEEP_DIRTY
from tests.support.model import Model

REQUESTS = 8
REQUEST_MAGIC = 0x25609513
WRITE, DISCONNECT = 1, 2


def header(command, length=0, offset=0, magic=REQUEST_MAGIC):
    return struct.pack(">IHHQQI", magic, 0, command, 0, offset, length)


def hang_up(server, last_words):
    """Leaves while one reply fills the socket and the others wait for their turn."""
    client = nbd.NBD()
    client.connect_uri(server.uri)
    expected = server.status()["read_bytes"] + REQUESTS * MIB
    for index in range(REQUESTS):
        client.aio_pread(nbd.Buffer(MIB), index * MIB)
    server.wait_status(lambda status: status["read_bytes"] >= expected)
    with socket.socket(fileno=os.dup(client.aio_get_fd())) as link:
        link.sendall(last_words)
    del client


@pytest.mark.concurrent
@pytest.mark.parametrize("last_words", [
    b"",
    header(WRITE)[:10],
    header(WRITE, 64 * KIB, 20 * MIB) + b"x" * KIB,
    header(DISCONNECT),
    header(WRITE, magic=0),
], ids=["nothing", "half a request", "half a write", "a disconnect", "nonsense"])
def test_the_other_clients_are_still_served(cache, last_words):
    model = Model(cache.hdd)
    # nbdkit never frees the name of a thread that ends early.
    server = cache.serve(env={"LSAN_OPTIONS": "detect_leaks=0"}, **KEEP_DIRTY)
    other = server.connect()
    model.write(other, MIB, 20 * MIB)
    before = server.descriptors()
    for _ in range(5):
        hang_up(server, last_words)
        model.write(other, 4 * KIB, 30 * MIB)
    wait_for(lambda: server.descriptors() <= before, "the broken connections to be freed")
    model.verify(other)
