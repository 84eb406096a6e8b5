"""A Debian machine in QEMU that boots systemd through its own initramfs."""
import base64
import re
import socket
import subprocess

from tests.lab.rig.build import ROOT, run
from tests.lab.rig.images import sparse_image

PATIENCE_S = 900
# Emulation is slow, so what has nothing to do with disks is left out.
BOOT_LINE = ("root=LABEL=root console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests "
             "init_on_alloc=0 systemd.getty_auto=no modprobe.blacklist=floppy,psmouse,ata_piix,"
             "ata_generic,i2c_piix4,pcspkr,evdev,button,serio_raw") + "".join(
    f" systemd.mask={unit}" for unit in (
        "getty.target", "timers.target", "systemd-logind.service", "e2scrub_reap.service",
        "systemd-pstore.service", "modprobe@drm.service", "modprobe@fuse.service",
        "modprobe@configfs.service", "modprobe@efi_pstore.service", "systemd-binfmt.service"))


class Machine:
    """Disks are images in `folder`. In the guest each is /dev/disk/by-id/virtio-NAME."""

    def __init__(self, folder):
        self.folder = folder
        self.root = folder / "root.img"
        self.console = folder / "console.log"
        self.qemu = None
        base = subprocess.check_output([ROOT / "tests/boot/root"], text=True).strip()
        run("cp", "--sparse=always", base, self.root)

    def add_disk(self, name, size):
        sparse_image(self.folder / f"{name}.img", size)

    def copy_in(self, file, path):
        run("debugfs", "-w", "-R", f'write "{file}" {path}', self.root)

    def rebuild_initramfs(self):
        """With the machine off, and natively: emulated, it would take longer than all the rest."""
        mount = self.folder / "mount"
        run("unshare", "--mount", "sh", "-ec", """
            mount --mkdir -o loop "$0" "$1"
            mount -t proc proc "$1/proc"
            chroot "$1" sh -c 'update-initramfs -c -k $(ls /lib/modules)'
            umount -R "$1" """, self.root, mount)

    def boot(self, *disks, serials=None):
        """Returns when the boot has finished. The order of `disks` decides their kernel names."""
        listing = run("debugfs", "-R", "ls /boot", self.root).stdout
        for kind in "vmlinuz", "initrd.img":
            name = re.search(kind + r"-\S+", listing).group()
            run("debugfs", "-R", f'dump /boot/{name} "{self.folder / kind}"', self.root)
        drives = []
        for disk in "root", *disks:
            serial = (serials or {}).get(disk, disk)
            drives += ["-drive", f"file={disk}.img,format=raw,if=none,id={disk},cache=unsafe",
                       "-device", f"virtio-blk-pci,drive={disk},serial={serial}"]
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.qemu = subprocess.Popen(
                ["qemu-system-x86_64", "-accel", "tcg", "-m", "2048", "-smp", "2", "-nodefaults",
                 "-cpu", "qemu64,-svm",
                 "-display", "none", "-no-reboot", "-serial", f"file:{self.console.name}",
                 "-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-device", "virtio-serial",
                 "-device", "virtserialport,chardev=agent,name=agent",
                 "-kernel", "vmlinuz", "-initrd", "initrd.img", "-append", BOOT_LINE, *drives],
                cwd=self.folder, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
            ours.settimeout(PATIENCE_S)
            self.agent = ours.makefile("rwb")
        assert self.agent.readline() == b"ready\n", self.console.read_text()
        self.wait_until("systemctl is-active multi-user.target")

    def _send(self, script):
        print(f"# {script}")
        self.agent.write(base64.b64encode(script.encode()) + b"\n")
        self.agent.flush()

    def attempt(self, script):
        """Returns the status and the output of a bash script that stops at its first failure."""
        self._send(script)
        status, _, output = self.agent.readline().partition(b" ")
        text = base64.b64decode(output).decode(errors="replace").strip()
        print(text)
        return int(status), text

    def run(self, script):
        status, text = self.attempt(script)
        if status:
            self.attempt("journalctl --boot --lines=60")
        assert status == 0, text
        return text

    def refuses(self, script):
        status, text = self.attempt(script)
        assert status != 0, text
        return text

    def wait_until(self, condition):
        self.run(f"until {{ {condition}; }} &>/dev/null; do ((SECONDS < 240)); sleep 2; done")

    def shut_down(self):
        self._send("systemctl reboot")
        self.qemu.wait(PATIENCE_S)
        self.close()

    def close(self):
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()
            self.agent.close()
            self.qemu = None
