"""Compiling a routine for this processor, keeping its machine code, and linking it in."""

from __future__ import annotations

import ctypes
import functools
import importlib.resources
from collections.abc import Callable
from dataclasses import dataclass

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from epibayes import cache
from epibayes.dynamics.solvers.native import translation


@dataclass(frozen=True)
class Function:
    """A C function of 64-bit integers and addresses. Calling it releases Python's lock."""

    address: int
    name: str  # under which other compiled code can link to it
    owner: object  # of the memory that holds it

    @functools.cached_property
    def ctypes(self) -> Callable[..., int]:
        """The function itself, which takes numbers only."""
        return _Prototypes(self.address)

    def __call__(self, *arguments: int | np.ndarray) -> int:
        """Call it, with each contiguous array standing for its address."""
        return self.ctypes(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))


class _Prototypes(dict[int, Callable[..., int]]):
    def __init__(self, address: int) -> None:
        self.address = address

    def __missing__(self, count: int) -> Callable[..., int]:
        self[count] = ctypes.CFUNCTYPE(*[ctypes.c_int64] * (count + 1))(self.address)
        return self[count]

    def __call__(self, *arguments: int) -> int:
        return self[len(arguments)](*arguments)


@functools.cache
def text_of(module: str) -> str:
    """The source of a module, which is not imported."""
    package, _, name = module.rpartition(".")
    return (importlib.resources.files(package) / f"{name}.py").read_text(encoding="utf-8")


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""


def _machine() -> llvm.TargetMachine:
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


def _compiled(source: str, entries: tuple[str, ...], unroll: bool) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(translation.translate(source, entries), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = True
    options.loop_unrolling = unroll
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@functools.cache
def link(source: str, *entries: str, unroll: bool = True) -> dict[str, Function]:
    """The functions `entries` of `source`, compiled or read from the cache.

    Unless LLVM may `unroll` loops by itself, it takes half the time, and short loops run slower.
    """
    made_by = (_processor(), llvmlite.__version__, text_of(translation.__name__), unroll)
    key = f"machine code {entries} {made_by} {source}"
    if (code := cache.recall(key)) is None:
        cache.keep(key, code := np.frombuffer(_compiled(source, entries, unroll), np.uint8))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.tobytes()))
    engine.finalize_object()
    prefix = f"epibayes_{cache.digest(key)}"
    found = {k: Function(engine.get_function_address(k), f"{prefix}_{k}", engine) for k in entries}
    for function in found.values():
        llvm.add_symbol(function.name, function.address)
    return found
