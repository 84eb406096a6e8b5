"""signalled_writers.py FOLDER: four threads write and fdatasync under a 100 Hz timer."""
import os
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

THREADS = 4
ROUNDS = 10
FILE_SIZE = 8 << 20
# Each sync must send many separate requests, and more than fit in the socket's buffer. One large
# write does not bring out the kernel's fault.
WRITES = 32
LARGEST = 64 << 10


def write_and_verify(number):
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    file = os.open(f"{sys.argv[1]}/{number}", os.O_RDWR | os.O_CREAT)
    os.ftruncate(file, FILE_SIZE)
    dice, expected = random.Random(number), bytearray(FILE_SIZE)
    source = dice.randbytes(LARGEST)
    for _ in range(ROUNDS):
        for _ in range(WRITES):
            data, at = source[:dice.randint(4096, LARGEST)], dice.randrange(FILE_SIZE - LARGEST)
            assert os.pwrite(file, data, at) == len(data)
            expected[at:at + len(data)] = data
        os.fdatasync(file)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    assert os.pread(file, FILE_SIZE, 0) == expected


signal.signal(signal.SIGALRM, lambda *_: None)
# The main thread would otherwise take every signal, and no writer would be interrupted.
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
with ThreadPoolExecutor(THREADS) as pool:
    list(pool.map(write_and_verify, range(THREADS)))
signal.setitimer(signal.ITIMER_REAL, 0)
