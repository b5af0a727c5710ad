import os
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from rician_opt.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    folder = os.environ.get("RICIAN_OPT_DATA")
    if not folder:
        pytest.skip("RICIAN_OPT_DATA does not name the folder of measured channels")
    return Path(folder)


@pytest.fixture
def cli():
    """Run the command line in this process. A traceback fails the test."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
