"""`torch.compile` for a stage, with eager code as the way out."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import torch

log = logging.getLogger(__name__)


@functools.cache
def compiler_available() -> bool:
    from torch._inductor.cpp_builder import get_cpp_compiler

    try:
        get_cpp_compiler()
    except RuntimeError:
        log.warning("No C++ compiler was found, so PyTorch runs eagerly, several times slower. Install g++ for speed.")
        return False
    return True


@functools.cache
def compiled_stage(stage: Callable[..., Any], gathers: bool = False) -> Callable[..., Any]:
    """`stage` compiled once for meshes of every size. One that mostly `gathers` is faster as scalar code."""
    if not compiler_available():
        return stage
    # A mesh's indices are checked when it is built.
    options: dict[str, Any] = {
        "assert_indirect_indexing": False,
        "size_asserts": False,
        "cpp.enable_floating_point_contract_flag": "fast",
    }
    compiled = torch.compile(stage, dynamic=True, options=options | ({"cpp.simdlen": 1} if gathers else {}))
    # Gamma belongs in the code as a constant, and one process may try many schemes.
    return torch._dynamo.config.patch(specialize_float=True, recompile_limit=64)(compiled)
