import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
from typing import NamedTuple

import pytest
from hypothesis import settings

import tiers
from optigate.flow.cli import main

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(tiers.SLOW + tiers.LARGE):
            item.add_marker(pytest.mark.slow)
        if item.name.startswith(tiers.LARGE):
            item.add_marker(pytest.mark.large)


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Ran(status, *capsys.readouterr())

    return run
