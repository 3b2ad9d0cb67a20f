"""NVIDIA's own compiler takes every CUDA source of the package. That needs no GPU."""

import ctypes
from importlib.util import find_spec
from pathlib import Path

import pytest

import bigpen
from tests.devices import kernel_names

SOURCES = sorted(Path(bigpen.__file__).parent.rglob("*.cu"))


@pytest.fixture(scope="module")
def nvrtc():
    spec = find_spec("nvidia") and find_spec("nvidia.cuda_nvrtc")
    folders = [Path(own) / "lib" for own in spec.submodule_search_locations] if spec else []
    if not (libraries := [file for own in folders for file in own.glob("libnvrtc.so.*")]):
        pytest.skip("NVRTC is not installed, or this is not Linux")
    for builtins in libraries[0].parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(libraries[0]))


def compiled(nvrtc, text, architecture):
    """The machine code, or nothing, and the compiler's remarks."""

    def output(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    program = ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), text.encode(), b"a.cu", 0, None, None
    )
    options = b"--std=c++17", f"--gpu-architecture={architecture}".encode()
    has_failed = nvrtc.nvrtcCompileProgram(program, 2, (ctypes.c_char_p * 2)(*options))
    result = b"" if has_failed else output("CUBIN"), output("ProgramLog").strip(b"\0").decode()
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return result


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.name)
def test_the_kernels_compile_without_a_warning(source, architecture, nvrtc):
    code, log = compiled(nvrtc, source.read_text(), architecture)
    assert not log
    names = kernel_names(source.read_text())
    assert names
    assert all(f".text.{name}\0".encode() in code for name in names)


def test_the_compiler_notices_an_error(nvrtc):
    assert SOURCES
    code, log = compiled(nvrtc, "__global__ void f() { undeclared(); }", "sm_80")
    assert not code
    assert "undeclared" in log
