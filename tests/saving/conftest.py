import pytest

import torchquantum_open as tq


@pytest.fixture
def reloaded(tmp_path):
    """A value after a trip through a file."""

    def trip(data, **keywords):
        tq.qsave(data, tmp_path / "trip")
        return tq.qload(tmp_path / "trip", **keywords)

    return trip
