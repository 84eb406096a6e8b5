"""libhybrid as a shared library. tests/unit/test_library.c has its behaviour."""
import re

import pytest

from tests.lab.rig.build import BUILD, MIB, PLUGIN, ROOT, run
from tests.lab.rig.images import filled_image


def exported(path):
    return set(run("nm", "--dynamic", "--defined-only", "--just-symbols", path).stdout.split())


@pytest.mark.unsanitized
def test_only_the_header_is_exported():
    declared = set(re.findall(r"\b(hybrid_\w+)\(", (ROOT / "include/hybrid.h").read_text()))
    assert exported(BUILD / "libhybrid.so") == declared and len(declared) == 10
    assert exported(PLUGIN) == {"plugin_init"}


@pytest.mark.unsanitized
def test_the_header_stands_alone_in_plain_c():
    run("gcc", "-std=c99", "-pedantic", "-Wall", "-Werror", "-fsyntax-only",
        ROOT / "include/hybrid.h")


def test_the_example_rereads_from_ram(folder):
    image = filled_image(folder / "data", MIB)
    result = run(BUILD / "examples/reread", f"hdd={image}", "ram=4M")
    assert result.stdout == "pass 1: 0 hits, 256 misses\npass 2: 256 hits, 0 misses\n"
    assert result.stderr == ""
