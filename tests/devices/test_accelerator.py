"""The checks on the simulated accelerator get a process of their own, as it cannot be removed."""

import os
import subprocess
import sys
from pathlib import Path


def test_checks_pass_on_a_simulated_accelerator():
    here = Path(__file__).parent
    checks = sorted(here.glob("check_*.py"))
    assert checks
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *checks],
        cwd=here.parents[1],
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
