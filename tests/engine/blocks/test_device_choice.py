"""A GPU that is there but does not work."""

import warnings

import numpy as np
import pytest

import bigpen as bp
from bigpen.engine.blocks import device_choice
from tests.devices import SimulatedDevice, SparseOnDevice, strict
from tests.oracles import simulate


def fail(*arguments):
    raise OSError("a library cannot be opened")


FAULTS = {
    "run a small kernel": (type(strict.asarray(0)), "__add__", fail),
    "use cuBLAS": (type(strict.asarray(0)), "__matmul__", fail),
    "use cuSPARSE": (SparseOnDevice, "__matmul__", fail),
    "with NVRTC": (SimulatedDevice, "launch", fail),
    "wrong result": (SimulatedDevice, "launch", lambda *arguments: None),
}


@pytest.fixture
def seen_gpu(monkeypatch):
    class Untried(SimulatedDevice):
        pass

    monkeypatch.setattr(device_choice, "missing_gpu", lambda: None)
    monkeypatch.setattr(device_choice, "CudaDevice", Untried)
    device_choice._warn_once.cache_clear()


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_goes_on_with_the_cpu_and_one_warning(fault, seen_gpu, monkeypatch):
    monkeypatch.setattr(*FAULTS[fault])
    case = simulate("linear")
    with bp.set_options(device="auto"), pytest.warns(UserWarning, match=fault) as caught:
        fits = [case.fit(), case.fit()]
    assert len(caught) == 1
    assert "GPU" not in fits[0].dataset.attrs["storage"]
    np.testing.assert_array_equal(fits[0].path.objective, fits[1].path.objective)
    with bp.set_options(device="gpu"), pytest.raises(bp.InputError, match=fault):
        case.fit()


def test_auto_takes_a_gpu_that_works(seen_gpu):
    with bp.set_options(device="auto"), warnings.catch_warnings(action="error"):
        assert simulate("linear").fit().dataset.attrs["storage"].endswith("on a GPU")
