"""The product as users get it: from `make install`, and from a clone's Debian package."""
import os
import random
import re
import shutil

import pytest

from tests.lab.rig.build import BUILD, MIB, ROOT, run
from tests.lab.rig.images import filled_image, sparse_image

pytestmark = pytest.mark.unsanitized


def make(*words, cwd=ROOT):
    return run("make", *words, cwd=cwd, env={"PATH": os.environ["PATH"]})


def files_in(tree):
    return {f"/{path.relative_to(tree)}" for path in tree.rglob("*") if not path.is_dir()}


def only(tree, name):
    (path,) = (path for path in tree.rglob(name) if "bash-completion" not in path.parts)
    return path


def do_the_main_job(tree, home, nbdkit):
    """Writes through a cache with the programs in `tree`, and finds the data on the bare HDD."""
    program = only(tree, "hybridctl")
    ssd, hdd = sparse_image(home / "ssd", 16 * MIB), filled_image(home / "hdd", 32 * MIB)
    expected = bytearray(hdd.read_bytes())
    run(program, "format", "--ssd", ssd, "--hdd", hdd, cwd=home)
    server = nbdkit(only(tree, "nbdkit-hybrid-plugin.so"), f"ssd={ssd}", f"hdd={hdd}",
                    f"state-dir={home}", "policy=lru", "idle-delay=0")
    data = random.Random(1).randbytes(MIB)
    client = server.connect()
    client.pwrite(data, 5 * MIB)
    client.flush()
    assert client.pread(MIB, 5 * MIB) == data
    server.stop()
    assert hdd.read_bytes() == expected, "the write went past the cache"
    run(program, "detach", "--ssd", ssd, "--hdd", hdd, "--state-dir", home, cwd=home)
    expected[5 * MIB:6 * MIB] = data
    assert hdd.read_bytes() == expected


@pytest.mark.parametrize("prefix", ["/usr", "/usr/local", "/opt/cache"])
def test_install_and_uninstall_keep_to_destdir_and_prefix(prefix, folder):
    tree = folder / "a tree"
    variables = f"BUILD={os.path.relpath(BUILD, ROOT)}", f"DESTDIR={tree}", f"PREFIX={prefix}"
    make("install", *variables)
    files = files_in(tree)
    assert {prefix + path for path in (
        "/bin/hybridctl", "/lib/libhybrid.so", "/include/hybrid.h", "/lib/pkgconfig/hybrid.pc",
        "/lib/systemd/system/nbdkit-hybrid@.service", "/lib/udev/rules.d/63-nbdkit-hybrid.rules",
        "/share/bash-completion/completions/hybridctl", "/share/man/man8/hybridctl.8",
        "/share/man/man1/nbdkit-hybrid-plugin.1")} <= files

    searched = re.search("plugindir=(.*)", run("nbdkit", "--dump-config").stdout)[1]
    plugin = f"{searched}/nbdkit-hybrid-plugin.so"
    assert (plugin in files) == prefix.startswith("/usr")
    elsewhere = {"/usr/local": {plugin, "/etc/initramfs-tools/hooks/nbdkit-hybrid"}}
    assert {path for path in files if not path.startswith(prefix)} == elsewhere.get(prefix, set())

    for path in files:
        text = (tree / path[1:]).read_bytes()
        if not text.startswith(b"\x7fELF") and "/share/doc/" not in path and "/man/" not in path:
            assert not re.search(rb"@[a-z]+@", text) and bytes(folder) not in text, path
            named = re.findall(r"/[\w/.-]*(?:libexec/|plugin\.so)[\w/-]*", text.decode())
            assert set(named) <= files, path

    make("uninstall", *variables)
    assert files_in(tree) == set()


def test_a_private_installation_works_and_the_example_builds_with_pkg_config(folder, nbdkit):
    prefix = folder / "prefix"
    make("install", f"BUILD={os.path.relpath(BUILD, ROOT)}", f"PREFIX={prefix}")
    do_the_main_job(prefix, folder, nbdkit)

    environment = {"PATH": os.environ["PATH"], "PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig"),
                   "LD_LIBRARY_PATH": str(prefix / "lib")}
    run("sh", "-c", 'cc "$0" $(pkg-config --cflags --libs hybrid) -o reread',
        only(prefix, "reread.c"), cwd=folder, env=environment)
    output = run("./reread", "hdd=hdd", "ram=64M", cwd=folder, env=environment).stdout
    assert re.search(r"pass 2: [1-9]\d* hits, 0 misses", output)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_the_package_of_a_fresh_clone_passes_lintian_and_works(folder, nbdkit):
    clone, tree = folder / "clone", folder / "unpacked"
    run("git", "-c", "safe.directory=*", "clone", "--depth=1", ROOT.as_uri(), clone)
    # Optimising would take most of this test's time. `make check-boot` has the real thing.
    run("make", "deb", cwd=clone, env={"PATH": os.environ["PATH"], "DEB_BUILD_OPTIONS": "noopt"})
    (package,) = clone.glob("build/nbdkit-hybrid_*.deb")
    run("lintian", "--fail-on=error", package)
    run("dpkg-deb", "--extract", package, tree)
    version = run("dpkg-deb", "--field", package, "Version").stdout
    run("rm", "-rf", clone)

    assert run(tree / "usr/bin/hybridctl", "--version").stdout == f"hybridctl {version}"
    do_the_main_job(tree, folder, nbdkit)


def test_the_readmes_first_example_runs_with_what_the_demo_installs(folder):
    example = re.search(r"```sh\n(truncate .*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    (folder / "build").symlink_to(BUILD)
    # The default state folder is the machine's own.
    output = run("sh", "-ec", example.replace(" hdd=", ' state-dir="$PWD" hdd='), cwd=folder)
    assert "export-size: 4294967296" in output.stdout

    # Without dpkg-query, the script names a group's packages and installs none.
    for program in "xargs", "echo", "sort":
        (folder / program).symlink_to(shutil.which(program))
    named = run(ROOT / "mk/install-packages", "demo", env={"PATH": str(folder)}).stderr
    assert {"nbdkit", "libnbd-bin"} <= set(named.split())
