"""A made-up machine for instances to be enabled on."""
import os

from tests.lab.rig.build import BUILD, run

HELPER = BUILD / "systemd/nbdkit-hybrid-helper"


class System:
    """A root for /etc and /run, where systemctl and its kin only note how they were called."""

    def __init__(self, root):
        self.root = root
        self.etc = root / "etc/nbdkit-hybrid"
        for directory in self.etc, root / "run/nbdkit-hybrid", root / "bin":
            directory.mkdir(parents=True)
        (root / "calls").touch()
        for program in "systemctl", "udevadm", "update-initramfs":
            path = root / "bin" / program
            path.write_text(f'#!/bin/sh\necho {program} "$@" >>{root}/calls\n'
                            f'[ ! -e "{root}/fail-$1" ]\n')
            path.chmod(0o755)
        self.fail("is-active")

    def enter(self, monkeypatch):
        monkeypatch.setenv("NBDKIT_HYBRID_TEST_ROOT", str(self.root))
        monkeypatch.setenv("PATH", f"{self.root}/bin:{os.environ['PATH']}")
        return self

    def fail(self, verb):
        (self.root / f"fail-{verb}").touch()

    def calls(self):
        return (self.root / "calls").read_text()

    def write(self, text, name="data"):
        (self.etc / f"{name}.conf").write_bytes(text if isinstance(text, bytes) else text.encode())


def parameters(name="data", **options):
    """What the instance's server would be given, one a line."""
    return run(HELPER, "serve", name, "printf", r"%s\n", **options)


def enable(cache, *words, name="data", **options):
    return cache.ctl("enable", name, f"state-dir={cache.state_dir}", *words, **options)
