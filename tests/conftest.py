import os
import signal

import matplotlib
import pytest
import torch

matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore Ctrl-C.
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
