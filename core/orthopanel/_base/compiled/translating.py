"""Has Numba translate a kernel into LLVM's intermediate code, behind an entry that C can call."""

from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.lib.stride_tricks import as_strided

from orthopanel._base.compiled.arguments import ArrayKind, Kind, TupleKind, flat_types
from orthopanel._base.compiled.ingredients import Compilable, ingredients

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_TYPES = {np.ndarray: numba.types.voidptr, bool: numba.int64, int: numba.int64, float: numba.float64}


def translate(kernel: Compilable, kind: Kind) -> tuple[str, str]:
    """The code, and its entry's name. The entry fills `out` with the results, and returns 1 if it ended."""
    for each in ingredients(kernel):
        if isinstance(each, type(kernel)):
            _make_known(each)
    types = flat_types(kind)
    parameters = [f"p{number}" for number in range(len(types))]
    scope: dict[str, Any] = {"kernel": kernel, "carray": numba.carray, "as_strided": as_strided}
    results = ", ".join(f"out[{number}]" for number in range(len(kernel.result_types))) or "_"
    source = (
        f"def entry(out, {', '.join(parameters)}):\n"
        f"    {results} = kernel{_rebuilt(kind, iter(parameters), scope)}\n"
        "    return 1"
    )
    exec(source, scope)
    signature = numba.int64(numba.types.CPointer(numba.float64), *(_TYPES[each] for each in types))
    entry = numba.cfunc(signature, **_OPTIONS)(scope["entry"])
    return entry.inspect_llvm(), entry.native_name


@cache
def _make_known(kernel: Compilable) -> None:
    """Lets compiled code call it."""
    overload(kernel, jit_options=_OPTIONS, strict=False)(lambda *arguments: kernel.function)


def _rebuilt(kind: Kind, parameters: Iterator[str], scope: dict[str, Any]) -> str:
    """An expression that undoes `flatten`. The constants that it names are added to `scope`."""
    constant = f"constant{len(scope)}"
    if isinstance(kind, TupleKind):
        scope[constant] = kind.container
        items = "".join(f"{_rebuilt(item, parameters, scope)}, " for item in kind.items)
        return f"({items})" if kind.container is tuple else f"{constant}({items})"
    if isinstance(kind, ArrayKind):
        scope[constant] = kind.dtype
        address, shape = next(parameters), ", ".join(islice(parameters, kind.ndim))
        array = f"carray({address}, ({shape},), {constant})"
        if kind.is_contiguous:
            return array
        return f"as_strided({array}, ({shape},), ({', '.join(islice(parameters, kind.ndim))},))"
    return next(parameters) + (" != 0" if kind is bool else "")
