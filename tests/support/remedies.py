"""Follows the advice in a message, as a user who pastes it into a shell would."""
import os
import re

from tests.lab.rig.build import HYBRIDCTL, run

DESTRUCTIVE = "format --force", "add --force", "with --force", "--abandon-dirty"


def commands_in(message):
    return re.findall(r"`([^`]+)`", message)


def paste(command, **options):
    path = f"{HYBRIDCTL.parent}:{os.environ['PATH']}"
    return run("sh", "-c", command, env={**os.environ, "PATH": path}, **options)


def follow(message):
    """Runs every command in the message, none of which may be one that loses data."""
    assert_harmless(message)
    assert commands_in(message), message
    for command in commands_in(message):
        paste(command)


def assert_harmless(message):
    assert not any(words in message for words in DESTRUCTIVE), message
