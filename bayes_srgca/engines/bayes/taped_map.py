"""The map from the sampler's coordinates to bounded coefficients, as one node of a PyMC graph.

Written out, it is most of the graph's nodes, and Numba takes minutes to compile them. A tape's
steps are compiled once for all models.
"""

import hashlib
import pickle
import threading
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.tape import namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Traced
from bayes_srgca.engines.bayes.variables import Variable

#: The nodes that compiled code may call, by their keys. Cached code can hold only such a number.
_COMPILED: dict[int, "TapedMap"] = {}
_LOCK = threading.Lock()  # a program has one workspace


def from_sampler(variable: Variable, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
    """Do `Variable.from_sampler` on symbols."""
    found = TapedMap(variable, False)(pt.concatenate([u, *given]))
    return found[:-1], found[-1]


class TapedMap(Op):
    """From u and what it is given, to the value and the log Jacobian, each as one vector.

    If `backward`, the slopes in those results follow the input, and it gives the input's slopes.
    """

    __props__ = ("key",)

    def __init__(self, variable: Variable, backward: bool) -> None:
        self.variable, self.backward = variable, backward
        digest = hashlib.sha256(pickle.dumps((variable, backward))).digest()
        self.key, self._program = int.from_bytes(digest[:7]), None

    def __reduce__(self) -> tuple[Any, ...]:  # a program holds addresses of this process
        return TapedMap, (self.variable, self.backward)

    def __str__(self) -> str:
        return f"{self.variable.name}_from_sampler" + "_slopes" * self.backward

    def make_node(self, vector: Tensor) -> Apply:
        length = None if self.backward else self.variable.size + 1
        result = pt.tensor(dtype="float64", shape=(length,))
        return Apply(self, [pt.as_tensor(vector).astype("float64")], [result])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.run(inputs[0])

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> Any:
        if self.backward:
            raise NotImplementedError("The model has no second derivatives.")
        if isinstance(slopes[0].type, DisconnectedType):
            return slopes
        return [TapedMap(self.variable, True)(pt.concatenate([*inputs, *slopes]))]

    L_op = pullback  # its name in PyTensor 2

    def run(self, vector: Floats) -> Floats:
        """Return the result for numbers."""
        with _LOCK:
            program: Any = self._program or self._record(len(vector))
            self._program = program
            if not self.backward:
                return np.asarray(program.results(vector))
            return np.asarray(program.gradient(vector)[1][: -self.variable.size - 1])

    def _record(self, length: int) -> Program:
        tape, size = Tape(length), self.variable.size
        end = length - self.backward * (size + 1)
        given = [Traced(tape, size, (end - size,))] * (end > size)
        value, log_det = self.variable.from_sampler(namespace, Traced(tape, 0, (size,)), *given)
        found = namespace.concatenate([value, log_det.reshape(-1)])
        if self.backward:
            found = (found * Traced(tape, end, (size + 1,))).sum()
        return Program(tape, found.start, found.size)


def _run(key: int, vector: Floats) -> Floats:
    return _COMPILED[key].run(vector)


@register_funcify_and_cache_key(TapedMap)
def _compile(op: TapedMap, **_: Any) -> tuple[Any, str]:
    key = _COMPILED.setdefault(op.key, op).key

    def call(vector: Floats) -> Floats:
        with numba.objmode(found="float64[::1]"):
            found = _run(key, vector)
        return found

    return numba.njit(call), f"taped_map_{key}"
