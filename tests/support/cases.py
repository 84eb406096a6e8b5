"""Sanitizers make tests several times slower, and learn little from similar cases."""
from tests.lab.rig.build import SANITIZER


def extremes(*cases):
    """All of them, but under a sanitizer only the first and the last."""
    return [cases[0], cases[-1]] if SANITIZER else list(cases)


def first(*cases):
    """All of them, but under a sanitizer only the first."""
    return list(cases[:1] if SANITIZER else cases)
