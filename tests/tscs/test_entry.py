import importlib.metadata
import subprocess
import sys

import pytest

from tests.support.commands import tscs

_WITHOUT = "import sys; sys.modules[sys.argv.pop(1)] = None; from tscs.cli import main; main()"


def test_the_version_is_the_installed_one():
    assert tscs("--version").stdout == f"tscs {importlib.metadata.version('tscs')}\n"


@pytest.mark.parametrize("missing", ["libsumo", "numba"])
def test_the_demo_names_the_extra_that_it_lacks(missing, tmp_path):
    command = [sys.executable, "-c", _WITHOUT, missing, "demo", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: this command needs the 'sim' extra")
