"""libhybrid as a shared library. tests/unit/test_library.c has its behaviour."""
import re

import pytest

from tests.lab.rig.build import BUILD, MIB, PLUGIN, ROOT, run
from tests.lab.rig.images import filled_image

FIRST_RELEASE = {f"hybrid_{name}" for name in (
    "open close pread pwrite read write lseek fsync counter counter_name".split())}


def exported(path):
    return set(run("nm", "--dynamic", "--defined-only", "--just-symbols", path).stdout.split())


@pytest.mark.unsanitized
def test_only_the_header_is_exported():
    declared = set(re.findall(r"\b(hybrid_\w+)\(", (ROOT / "include/hybrid.h").read_text()))
    assert declared == FIRST_RELEASE
    assert exported(BUILD / "libhybrid.so") == {
        "HYBRID_1.0", *(f"{name}@@HYBRID_1.0" for name in FIRST_RELEASE)}
    assert exported(PLUGIN) == {"plugin_init"}


@pytest.mark.unsanitized
def test_a_program_linked_against_the_first_release_still_runs(folder):
    """That library had no symbol versions. A program takes only names from the library that it is
    linked against, so a stand-in with the same names gives the same program."""
    stand_in, program = folder / "first.so", folder / "program"
    run("gcc", "-shared", "-Wl,-soname,libhybrid.so.1", "-o", stand_in, "-xc", "-",
        input="".join(f"void {name}(void) {{}}\n" for name in FIRST_RELEASE))
    run("gcc", "-o", program, ROOT / "tests/library/first_release_user.c", stand_in)
    assert FIRST_RELEASE <= set(run("nm", "--dynamic", "--just-symbols", program).stdout.split())

    image = filled_image(folder / "data", MIB)
    result = run(program, f"hdd={image}", "ram=1M", env={"LD_LIBRARY_PATH": str(BUILD)})
    assert (result.stdout, result.stderr) == ("first release\n", "")
    assert image.read_bytes().startswith(b"first release")


@pytest.mark.unsanitized
def test_the_header_stands_alone_in_plain_c():
    run("gcc", "-std=c99", "-pedantic", "-Wall", "-Werror", "-fsyntax-only",
        ROOT / "include/hybrid.h")


def test_the_example_rereads_from_ram(folder):
    image = filled_image(folder / "data", MIB)
    result = run(BUILD / "examples/reread", f"hdd={image}", "ram=4M")
    assert result.stdout == "pass 1: 0 hits, 256 misses\npass 2: 256 hits, 0 misses\n"
    assert result.stderr == ""
