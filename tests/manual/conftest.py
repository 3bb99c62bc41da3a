import matplotlib.pyplot as plt
import pytest
import torch


@pytest.fixture(autouse=True)
def as_a_script(tmp_path, monkeypatch):
    """An empty folder and no screen; nothing that an example leaves behind reaches the next."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    plt.close("all")
