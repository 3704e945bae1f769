"""Peak memory, measured in a process of its own."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource

import numpy as np
import torch

import torchquantum_open as tq


def many_times(scale):
    a = tq.destroy(1000)
    tq.sesolve(a + a.dag(), tq.basis(1000, 3), np.linspace(0, 0.1, 2000 * scale), e_ops=a)


def long_gradient(scale):
    a, drive = tq.destroy(40), torch.tensor(1.0, requires_grad=True)
    H = 10 * a.dag() * a + drive * (a + a.dag())
    result = tq.mesolve(H, tq.basis(40, 0), [0, 40 * scale], 0.1 * a, e_ops=a.dag() * a)
    result.expect[0][-1].backward()


for scale in (1, 10):
    {case}(scale)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss is Linux's")
@pytest.mark.parametrize("case", ["many_times", "long_gradient"])
def test_ten_times_the_work_takes_little_more_memory(case):
    command = [sys.executable, "-c", SCRIPT.format(case=case)]
    # The first run may compile, and that would set the peak.
    for _ in range(2):
        run = subprocess.run(command, capture_output=True, text=True, check=True)
        if "compiling" not in run.stderr:
            break
    short, long = map(int, run.stdout.split())
    # Keeping every state, or every step, would take hundreds of megabytes.
    assert long - short < 60
