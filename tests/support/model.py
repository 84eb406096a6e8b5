"""What the served disk should hold."""
import concurrent.futures
import os
import random

from tests.lab.rig.build import KIB, MIB


def assert_same(actual, expected, offset=0):
    """Names the first wrong byte; pytest's own comparison of megabytes takes minutes."""
    assert len(actual) == len(expected)
    if actual != expected:
        page = next(at for at in range(0, len(actual), 4096)
                    if actual[at:at + 4096] != expected[at:at + 4096])
        at = next(at for at in range(page, page + 4096) if actual[at] != expected[at])
        raise AssertionError(f"byte {offset + at} starts {bytes(actual[at:at + 8]).hex()}, "
                             f"not {bytes(expected[at:at + 8]).hex()}")


class Model:
    """Sends each request to a libnbd client, and applies it to a copy of the disk in memory."""

    def __init__(self, image, seed=0):
        with open(image, "rb") as file:
            self.size = file.seek(0, os.SEEK_END)  # stat gives 0 for a block device
            self.data = bytearray(self.size)
            file.seek(0)
            file.readinto(self.data)
        self.chance = random.Random(f"model {seed}")

    def write(self, client, length, offset, flags=0):
        """Writes new random bytes, and returns them."""
        data = self.chance.randbytes(length)
        client.pwrite(data, offset, flags)
        self.data[offset:offset + length] = data
        return data

    def zero(self, client, length, offset, flags=0):
        client.zero(length, offset, flags)
        self.data[offset:offset + length] = bytes(length)

    def read(self, client, length, offset):
        assert_same(client.pread(length, offset), self.data[offset:offset + length], offset)

    def verify(self, client):
        for offset in range(0, self.size, MIB):
            self.read(client, min(MIB, self.size - offset), offset)

    def verify_image(self, path):
        with open(path, "rb") as image:
            for offset in range(0, self.size + MIB, MIB):
                assert_same(image.read(MIB), self.data[offset:offset + MIB], offset)

    def exercise(self, clients, requests=300):
        """Random reads, writes, zeroes and flushes from all clients at once.

        Each client owns every n-th stripe. Stripes are no whole number of sectors, so neighbours
        share blocks and sectors, but never a byte.
        """
        stripe = 160 * KIB + 100

        def work(index, seed):
            client, chance = clients[index], random.Random(seed)
            starts = range(index * stripe, self.size, len(clients) * stripe)
            hot = [starts[-1], *starts[:3]]
            for _ in range(requests):
                start = chance.choice(chance.choice([hot, starts]))
                end = min(start + stripe, self.size)
                unit = chance.choice([1, 512, 4096])
                first = chance.choice([start, *chance.choices(range(start, end), k=7)])
                offset = max(start, first // unit * unit)
                units = chance.randint(1, chance.choice([4096, 16 * KIB, stripe]) // unit)
                action = chance.choices([self.read, self.write, self.zero], [9, 10, 1])[0]
                action(client, min(units * unit, end - offset), offset)
                if chance.random() < 0.02:
                    client.flush()

        seeds = [self.chance.random() for _ in clients]
        with concurrent.futures.ThreadPoolExecutor(len(clients)) as pool:
            list(pool.map(work, range(len(clients)), seeds))
