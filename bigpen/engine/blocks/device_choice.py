"""Whether blocks go to a GPU. One is taken only after it has done a little real work rightly."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.data.errors import InputError, warn
from bigpen.data.options import OPTIONS
from bigpen.engine.blocks.base import FLOAT32
from bigpen.engine.blocks.packed_cuda import CudaPackedBlock
from bigpen.engine.device import CudaDevice, Device


class Obstacle(NamedTuple):
    reason: str
    is_broken: bool  # there is a GPU, and the user may well expect it to work


def choose_device(
    on_workers: Callable[[Callable[[], Obstacle | None]], list[Obstacle | None]],
) -> Device:
    """The device that the options ask for. `on_workers` calls a function wherever tasks run."""
    if OPTIONS.device == "cpu":
        return Device()
    obstacles = [obstacle for obstacle in on_workers(gpu_obstacle) if obstacle]
    if not obstacles:
        return CudaDevice()
    reason, is_broken = max(obstacles, key=lambda obstacle: obstacle.is_broken)
    if OPTIONS.device == "gpu":
        raise InputError(f'device="gpu" needs a GPU on every worker, but {reason}. Use "cpu".')
    if is_broken:
        _warn_once(reason)
    return Device()


def gpu_obstacle() -> Obstacle | None:
    """Why this process cannot use a GPU, or None if it can."""
    if reason := missing_gpu():
        return Obstacle(reason, is_broken=False)
    if reason := _failed_trial(CudaDevice):
        return Obstacle(reason, is_broken=True)
    return None


@cache
def missing_gpu() -> str | None:
    """Why this process sees no GPU, or None if it sees one."""
    try:
        import cupy
    except ImportError:
        return "CuPy is not installed (install bigpen's `cuda12` or `cuda13` extra)"
    try:
        return None if cupy.cuda.runtime.getDeviceCount() else "CUDA finds no device"
    except RuntimeError as error:  # no driver, or one that is too old
        return f"CUDA finds no device ({error})"


@cache
def _failed_trial(kind: type[Device]) -> str | None:
    """CuPy loads each library when it is first used, so a broken one shows only then."""
    device, calls = kind(), np.array([[0, 1], [2, 1]], np.float32)

    def decoded() -> object:
        codes = np.zeros((2, 8), np.uint8)
        codes[:, 0] = calls @ [1, 4]
        return CudaPackedBlock(device.put(codes), 2, device).floats(slice(0, 2), FLOAT32, None)

    trials: dict[str, tuple[Callable[[], object], np.ndarray]] = {
        "run a small kernel": (lambda: device.put(calls) + 1, calls + 1),
        "use cuBLAS": (lambda: device.put(calls) @ device.put(calls), calls @ calls),
        "use cuSPARSE": (
            lambda: device.put_sparse(sp.csr_array(calls)) @ device.put(calls),
            calls @ calls,
        ),
        "compile bigpen's kernels with NVRTC": (decoded, calls),
    }
    for name, (trial, expected) in trials.items():
        try:
            is_right = np.array_equal(device.get(trial()), expected)  # type: ignore[arg-type]
        except Exception as error:  # CuPy's errors share no class
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            return f"the GPU could not {name} ({cause})"
        if not is_right:
            return f"the GPU gave a wrong result when it was asked to {name}"
    return None


@cache
def _warn_once(reason: str) -> None:
    warn(
        f"The fit runs on the CPU, because {reason}. Install bigpen's `cuda12` or `cuda13` extra, "
        'whichever suits the driver, or set device="cpu".',
        UserWarning,
    )
