"""From LLVM's intermediate code to an object file for this processor, and from that into memory."""

from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding as llvm

_ENTRY = "orthopanel_kernel"
# Every process has these, as it has LLVM's own functions.
_C_LIBRARY = ("exp", "log", "sqrt")
# An engine's code lives as long as it does.
_ENGINES: list[Any] = []


@cache
def target() -> tuple[str, str, str, str]:
    """llvmlite's version, and this machine's system, processor and instruction sets."""
    features = ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    return llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def emit(intermediate: str, entry: str) -> tuple[bytes, list[str]]:
    """The object file, and the functions outside it that it needs from Numba."""
    module, machine = llvm.parse_assembly(intermediate), _machine()
    for function in module.functions:
        if function.name == entry:
            function.name = _ENTRY
        elif not function.is_declaration:
            function.linkage = "internal"
    # Once the entry is the only way in, the code for errors that no kernel raises can be seen to be dead.
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    declared = [function.name for function in module.functions if function.is_declaration]
    return machine.emit_object(module), [
        name for name in declared if not name.startswith("llvm.") and name not in _C_LIBRARY
    ]


def load(code: bytes) -> int:
    """The address of the object file's entry."""
    empty = llvm.parse_assembly("")
    empty.triple = target()[1]
    engine = llvm.create_mcjit_compiler(empty, _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return engine.get_function_address(_ENTRY)


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    _, triple, processor, features = target()
    return llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=3, jit=True)
