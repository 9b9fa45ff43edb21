"""A PyMC model's log-density as a C function for nutpie, compiled once for data of any size.

``nutpie.compile_pymc_model`` fixes the number of parameters and compiles three functions. Here
one function reads every size from its data, so another data set, another basis or a refit
without a subject costs no compilation.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import literal_unroll
from numba.extending import intrinsic
from pytensor.graph import clone_replace, rewrite_graph

from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.compat import NUMBA_MODE, pm
from bayes_srgca.engines.bayes.graph import assemble
from bayes_srgca.engines.bayes.inputs import Arrays, Structure

_DOUBLES = numba.types.CPointer(numba.float64)
_LOGP = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
_STORE = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
_RECOVERABLE = 1  # nutpie counts a positive status as a divergence, and stops at a negative one

#: PyTensor's compiler and Numba's warning filters are not safe to use from two threads at once.
LOCK = threading.RLock()
_CACHE: dict["Structure | None", Any] = {}


@dataclass(frozen=True, eq=False)
class Compiled:
    """The compiled log-density of one `Structure`.

    Attributes
    ----------
    logp : numba.core.ccallback.CFunc
    inputs : dict
        The arrays that it reads, with their dtypes.
    free, outputs : dict
        The dimensions of the sampled variables, and of all variables in the trace.
    """

    logp: Any
    inputs: dict[str, str]
    free: dict[str, tuple[str, ...]]
    outputs: dict[str, tuple[str, ...]]


class Density:
    """A compiled log-density bound to one data set. It may be called from many threads."""

    def __init__(self, structure: Structure, arrays: Arrays, coords: dict[str, Any]) -> None:
        with LOCK:
            if structure not in _CACHE:
                _CACHE[structure] = _compile(assemble(structure, arrays, coords))
            if None not in _CACHE:
                _CACHE[None] = numba.cfunc(_STORE)(_store_leading)
        self.compiled: Compiled = _CACHE[structure]
        self.store = _CACHE[None]
        self.shapes = {
            name: tuple(len(coords[dim]) for dim in dims)
            for name, dims in self.compiled.outputs.items()
        }
        sizes = [math.prod(self.shapes[name]) for name in self.compiled.free]
        self.size = sum(sizes)
        # The function reads raw memory, and pm.Data may have narrowed an integer type.
        self._arrays = [np.cumsum([0, *sizes], dtype=np.int64)] + [
            np.asarray(arrays[name], dtype, order="C")
            for name, dtype in self.compiled.inputs.items()
        ]
        self.table = _table([np.empty(0), *self._arrays])

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """Return the log-density and its gradient at one of the sampler's positions."""
        position = np.array(position, dtype=float).reshape(self.size)
        value, gradient = np.empty(1), np.empty(self.size)
        self._caller(position, gradient, value, self.table)()
        return float(value[0]), gradient

    def variables(self, positions: Floats, names: list[str]) -> dict[str, Floats]:
        """Map the sampler's positions, (chains, draws, at most `size`), to the named variables.

        Trailing coordinates that were not stored are taken as zero.
        """
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        spans = {name: slice(a, b) for name, a, b in zip(self.shapes, [0, *ends], ends)}  # noqa: B905
        flat, position, gradient = np.empty(ends[-1]), np.zeros(self.size), np.empty(self.size)
        call = self._caller(position, gradient, np.empty(1), _table([flat, *self._arrays]))
        wanted = np.concatenate([np.arange(ends[-1])[spans[name]] for name in names])
        values = np.empty((*positions.shape[:2], len(wanted)))
        for draw in np.ndindex(positions.shape[:2]):
            position[: positions.shape[2]] = positions[draw]
            call()
            values[draw] = flat[wanted]
        cuts = np.cumsum([math.prod(self.shapes[name]) for name in names])[:-1]
        return {
            name: part.reshape(*positions.shape[:2], *self.shapes[name])
            for name, part in zip(names, np.split(values, cuts, axis=2), strict=True)
        }

    def _caller(self, *arrays: Any) -> Callable[[], int]:
        function = self.compiled.logp.ctypes
        kinds = function.argtypes[1:]
        pointers = [array.ctypes.data_as(kind) for array, kind in zip(arrays, kinds, strict=True)]
        return lambda: function(self.size, *pointers)


def _compile(model: pm.Model) -> Compiled:
    traced = model.free_RVs + model.deterministics
    values = model.value_vars
    logp = rewrite_graph(
        model.logp(), include=["canonicalize", "stabilize", "local_remove_check_parameter"]
    )
    outputs = [logp, *pt.grad(logp, values), *model.replace_rvs_by_values(traced)]

    # Slices here, and plain loops in `_c_function`, compile much sooner than Split and Join.
    position, cuts = pt.dvector("position"), pt.lvector("cuts")
    parts = {
        v: v.type.filter_variable(position[cuts[i] : cuts[i + 1]]) for i, v in enumerate(values)
    }
    data = {each: each.type(name=each.name) for each in model.data_vars}
    outputs = clone_replace(outputs, parts | data)
    function = pytensor.function(
        [position, cuts, *data.values()],
        [pytensor.Out(each, borrow=True) for each in outputs],
        mode=NUMBA_MODE,
        on_unused_input="ignore",
    )
    kinds = [(np.float64, 1), (np.int64, 1), *((each.dtype, each.ndim) for each in data)]
    dims = {each.name: tuple(model.named_vars_to_dims[each.name]) for each in traced}
    return Compiled(
        logp=_c_function(function.vm.jit_fn, kinds),
        inputs={each.name: each.dtype for each in data},
        free={each.name: dims[each.name] for each in model.free_RVs},
        outputs=dims,
    )


def _c_function(function: Any, kinds: list[tuple[Any, int]]) -> Any:
    """Wrap `function` in nutpie's calling convention; its user data is a `_table`."""
    arrays = [
        numba.types.Array(numba.from_dtype(np.dtype(kind)), ndim, "C") for kind, ndim in kinds
    ]
    bundle = numba.types.Tuple(arrays)

    @intrinsic
    def load(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = context.get_value_type(bundle).as_pointer()
            return builder.load(builder.bitcast(arguments[0], pointer))

        return bundle(address), generate

    def logp(size: int, position: Any, gradient: Any, value: Any, table: Any) -> int:
        data = load(table)
        outputs = function(numba.carray(position, (np.int64(size),)), *data[1:])
        flat, count, filled = data[0], np.int64(size), 0
        value[0] = check = outputs[0].item()
        rest = outputs[1:]  # the gradient in parts, and then the variables
        for part in literal_unroll(rest):
            if filled < count:
                for entry in part.flat:
                    gradient[filled] = entry
                    check += entry
                    filled += 1
            elif len(flat):
                for entry in part.flat:
                    flat[filled - count] = entry
                    filled += 1
        return 0 if math.isfinite(check) else _RECOVERABLE

    return numba.cfunc(_LOGP, error_model="numpy")(logp)


def _table(arrays: list[Any]) -> Ints:
    """Lay out a tuple of arrays as Numba does. The caller must keep the arrays alive."""
    no_owner = (0, 0)
    words = [
        (*no_owner, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides)
        for array in arrays
    ]
    return np.array([word for each in words for word in each], dtype=np.int64)


def _store_leading(size: int, stored: int, position: Any, out: Any, table: Any) -> int:
    for i in range(stored):
        out[i] = position[i]
    return 0
