import re

import numpy as np
import torch

import torchquantum_open as tq


def test_versioninfo_reports_the_running_versions(capsys):
    tq.versioninfo()
    facts = dict(
        re.split(r" {2,}", line, maxsplit=1) for line in capsys.readouterr().out.splitlines()
    )
    assert facts["torchquantum_open"] == tq.__version__
    assert facts["numpy"] == np.__version__
    assert facts["Torch threads"] == str(torch.get_num_threads())


def test_about_prints_the_same(capsys):
    tq.about()
    assert tq.__version__ in capsys.readouterr().out
