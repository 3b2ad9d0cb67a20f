import pytest
from click.testing import CliRunner

from bigpen.cli import main
from bigpen.engine.blocks.device_choice import missing_gpu
from bigpen.engine.blocks.packed_cuda import SOURCE
from bigpen.models.device_check import compare_gpu_kernels
from tests.devices import SimulatedDevice, kernel_names

COMMAND = ["check-gpu", "--samples", "300", "--features", "24"]


def test_a_right_device_passes(gpu, as_if_large):
    with as_if_large():
        result = CliRunner().invoke(main, COMMAND)
    assert result.exit_code == 0, result.output
    assert "hard calls" in result.output
    assert "the same fits" in result.output


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_every_kernel_on_hard_calls_is_checked(gpu):
    assert all(kernel.agrees for kernel in compare_gpu_kernels(300, 24))
    assert {name for name, _ in SimulatedDevice.kernels} == set(kernel_names(SOURCE.read_text()))


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_a_device_that_changes_values_fails(gpu, monkeypatch):
    put = SimulatedDevice.put_sparse
    monkeypatch.setattr(SimulatedDevice, "put_sparse", lambda self, x: put(self, x.power(1.2)))
    result = CliRunner().invoke(main, COMMAND)
    assert result.exit_code == 1
    assert "does not give the CPU's fit" in result.output


@pytest.mark.skipif(missing_gpu() is None, reason="there is a GPU")
def test_without_a_gpu_it_says_why():
    result = CliRunner().invoke(main, COMMAND)
    assert result.exit_code != 0
    assert "needs a GPU" in result.output
