"""Where the parts of a formatted SSD lie, worked out from docs/internals/format.md."""
import struct
from pathlib import Path

PAGE = 4096


def version_of(ssd: Path) -> int:
    with open(ssd, "rb") as image:
        return int.from_bytes(image.read(20)[16:], "little")


class Layout:
    """Each part is a range of byte offsets. Those that come in two copies are pairs."""

    def __init__(self, ssd: Path) -> None:
        assert version_of(ssd) == 2
        with open(ssd, "rb") as image:
            superblock = image.read(PAGE)
        end = struct.unpack_from("<Q", superblock, 32)[0] // PAGE * PAGE
        ring_pages, *rings, data, data_bytes, self.segment_bytes, self.longest_entry = \
            struct.unpack_from("<I4Q2I", superblock, 60)
        self.superblocks = range(0, PAGE), range(end - PAGE, end)
        self.data = range(data, data + data_bytes)
        self.anchors = [range(ring - 2 * PAGE, ring - PAGE) for ring in rings]
        self.drafts = [range(ring - PAGE, ring) for ring in rings]
        self.rings = [range(ring, ring + ring_pages * PAGE) for ring in rings]
        self.journals = [range(anchor.start, ring.stop)
                         for anchor, ring in zip(self.anchors, self.rings)]
