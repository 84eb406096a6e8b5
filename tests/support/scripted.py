"""An NBD disk made of shell scripts, which fails in whatever way a test can write down."""
import shlex

from tests.lab.rig.nbdkit import Nbdkit

COPY = "dd bs=1M conv=notrunc status=none"


def scripted_disk(image, before_read=":", **scripts):
    """Scripts are those of nbdkit's eval plugin, and run in the image's folder."""
    name, folder = shlex.quote(image.name), str(image.parent)
    scripts = {
        "get_size": f"echo {image.stat().st_size}",
        "pread": f"{before_read}; {COPY} if={name} skip=$4 count=$3 iflag=skip_bytes,count_bytes",
        "pwrite": f"{COPY} of={name} seek=$4 oflag=seek_bytes",
        "flush": ":", **scripts}
    return Nbdkit("eval", *(f"{call}=cd {shlex.quote(folder)}; {script}"
                            for call, script in scripts.items()), env={"TMPDIR": folder})
