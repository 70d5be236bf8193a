"""From LLVM IR to a callable function, through a cache of machine code on disk. No C compiler is needed."""

import contextlib
import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from odeplan.kernels import codegen
from odeplan.kernels.tape import Tape
from odeplan.support.files import atomic

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)
_LOCK = threading.Lock()
_DIGEST_SIZE = hashlib.sha256().digest_size

LONG_TAPE = 10_000
"""Instructions, from which on LLVM is not asked to allocate registers well: that takes the square of their number."""


@dataclass(frozen=True)
class Kernel:
    """Machine code. Python calls `function`, which releases the GIL; other compiled code links to `symbol`."""

    symbol: str
    function: Callable[..., None]


loaded: dict[str, Kernel] = {}
"""Every kernel of this process, by symbol."""


def cache_folder() -> Path:
    """Where compiled kernels are kept: `ODEPLAN_CACHE`, or the user's cache folder."""
    return Path(os.environ.get("ODEPLAN_CACHE") or platformdirs.user_cache_dir("odeplan"))


def kernel(tape: Tape, width: int) -> Kernel:
    """The compiled scan of `tape` over vectors of `width` lanes."""
    symbol = f"odeplan_{tape.key[:32]}_{width}"
    with _LOCK:
        if symbol not in loaded:
            engine = _engine()
            code = _machine_code(codegen.scan_source(tape, width, symbol), 2 * (len(tape.code) < LONG_TAPE))
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            address = engine.get_function_address(symbol)
            llvm.add_symbol(symbol, address)
            loaded[symbol] = Kernel(symbol, _SIGNATURE(address))
        return loaded[symbol]


def _machine_code(source: str, effort: int) -> bytes:
    key = hashlib.sha256(repr((source, llvmlite.__version__, _processor())).encode()).hexdigest()
    path = cache_folder() / f"{key}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        # Running a damaged file would crash the process, so each begins with the checksum of its code.
        if hashlib.sha256(stored[_DIGEST_SIZE:]).digest() == stored[:_DIGEST_SIZE]:
            return stored[_DIGEST_SIZE:]
    code = _compile(source, effort)
    with contextlib.suppress(OSError):  # a read-only cache costs time only
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def _compile(source: str, effort: int) -> bytes:
    module, machine = llvm.parse_assembly(source), _machine(effort)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


@cache
def _processor() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms do not tell, and then the processor's name decides
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine(effort: int = 2) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=name, features=features, opt=effort, jit=True)


@cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
