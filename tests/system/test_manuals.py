"""The man pages and the completion say what the programs do."""
import re

import pytest

from tests.lab.rig.build import HYBRIDCTL, PLUGIN, ROOT, hybridctl, run
from tests.support.system import System

pytestmark = pytest.mark.unsanitized

PLUGIN_PAGE = ROOT / "plugin/nbdkit-hybrid-plugin.1"
HYBRIDCTL_PAGE = ROOT / "tools/hybridctl/hybridctl.8"


def section(page, heading):
    return page.read_text().replace("\\-", "-").split(f"\n.SH {heading}\n")[1].split("\n.SH ")[0]


def flags(text):
    return set(re.findall(r"--[a-z][a-z-]*", text))


def commands():
    return re.findall(r"^  (\w+) ", hybridctl("--help").stdout.split("Example")[0], re.M)


def test_the_parameters_are_those_of_the_option_table():
    table = re.findall(r"^  (\S+=\S+)(  \(live\))?$", run("nbdkit", PLUGIN, "--help").stdout, re.M)
    manual = re.findall(r'^\.TP\n\.BR? (\S+)( " \(live\)")?$',
                        section(PLUGIN_PAGE, "PARAMETERS"), re.M)
    assert len(table) > 20
    assert sorted((row, bool(live)) for row, live in manual) == \
        sorted((row, bool(live)) for row, live in table)


@pytest.mark.parametrize("key", ["mode", "policy", "admission", "favor"])
def test_every_named_value_is_explained(key):
    entry = section(PLUGIN_PAGE, "PARAMETERS").split(f".BR {key}=")[1].split(".TP")[0]
    values = complete(f"set data {key}=")
    assert len(values) >= 3 and values <= set(re.findall(r"[\w-]+", entry))


def test_the_advice_on_mounting_by_hand_is_safe():
    example = section(PLUGIN_PAGE, "EXAMPLE").split(".EX")[1].split(".EE")[0]
    for text in example, run("nbdkit", PLUGIN, "--help").stdout:
        assert "lock-memory=on" in text
        assert re.search(r"nbd-client .*\n *echo none >/sys/block/nbd0/queue/scheduler\n", text)


def test_every_command_is_in_the_manual_with_its_flags():
    parts = dict(part.split("\n", 1)
                 for part in section(HYBRIDCTL_PAGE, "COMMANDS").split(".SS ")[1:])
    assert sorted(parts) == sorted(commands())
    common = flags(section(HYBRIDCTL_PAGE, "DESCRIPTION")) | {"--help"}
    for command, text in parts.items():
        taken = flags(hybridctl(command, "--help").stdout)
        assert flags(text) - {"--help"} <= taken
        assert command == "sim" or taken - common <= flags(text)


def test_every_exit_status_is_in_the_manual():
    defined = re.findall(r"EXIT_\w+ = (\d+)", (ROOT / "tools/hybridctl/command.h").read_text())
    assert re.findall(r"^\.B (\d+)$", section(HYBRIDCTL_PAGE, "EXIT STATUS"), re.M) == defined


@pytest.mark.parametrize("page", [PLUGIN_PAGE, HYBRIDCTL_PAGE], ids=lambda page: page.name)
def test_a_page_formats_without_warnings(page):
    assert run("groff", "-man", "-Tutf8", "-ww", "-z", page).stderr == ""


def complete(typed):
    """What bash offers after `hybridctl TYPED`."""
    words = [str(HYBRIDCTL), *re.split(" |(=)", typed)]
    words = [word for word in words if word] + [""] * typed.endswith(" ")
    script = """
        source /usr/share/bash-completion/bash_completion; source "$0"
        COMP_LINE=$1 COMP_POINT=${#1}; shift; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _hybridctl; printf '%s\\n' "${COMPREPLY[@]}" """
    return set(run("bash", "-c", script, ROOT / "tools/hybridctl/completion.bash",
                   f"{HYBRIDCTL} {typed}", *words).stdout.split())


@pytest.mark.parametrize("typed, offers", [
    ("d", {"drain", "detach"}),
    ("detach --a", {"--abandon-dirty"}),
    ("l", {"list"}),
    ("set data --s", {"--save"}),
    ("format --m", {"--map-ram"}),
    ("format --map-ram 2", {"256M", "2G"}),
    ("format --block-size 6", {"64K"}),
    ("format --ssd /dev/nul", {"/dev/null"}),
    ("set data dirty", {"dirty-high=", "dirty-low="}),
    ("set data mode=write", {"writeback", "writethrough", "writearound"}),
    ("set data ram=", set()),
    ("sim --policy s3", {"s3fifo"}),
])
def test_completion(typed, offers):
    assert complete(typed) == offers


def test_completion_offers_the_instances(folder, monkeypatch):
    System(folder).enter(monkeypatch).write("ssd=/a\nhdd=/b\n")
    assert complete("status ") == complete("set --save d") == {"data"}
    assert complete("top /dev/h") == {"/dev/hybrid/data"}
    assert complete("list ") == set()
