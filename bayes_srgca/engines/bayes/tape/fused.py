"""The sum of a formula over rows as one step, which keeps each row's numbers in registers.

The lines that `symbols` finds are written out as the bodies of loops. Numba compiles those, and
caches them like any kernel. No text of a user's enters them: only names of ours, and numbers.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from bayes_srgca._types import Ints
from bayes_srgca.engines.bayes.tape import elementary
from bayes_srgca.engines.bayes.tape.symbols import (
    BY_ROW,
    CALLS,
    SHARED,
    STAGES,
    SUMMED,
    Symbol,
    gradient,
    new_input,
    spelled,
)
from bayes_srgca.engines.bayes.tape.traced import Repeated, Traced, place

#: Groups whose numbers are gathered side by side at a time. They then stay in the fastest cache.
_CHUNK = 128
#: The most rows in a group. With more, the last layers would be too short for vector instructions.
_MAX_LAYERS = 16
# Layer j has the j-th row of each group that is large enough. Without repeats there is one layer.
# The step's `args` are its kind, n, out, the scratch, size, the number of layers, each input's
# start, each layer's length, and each group's place in a repeated input. After `out` are kept the
# slopes in the traced inputs, which have `size` entries each.
_STEP = """
def {name}(args, values, slopes, backward):
    n, out, scratch, size, layers = args[1], args[2], args[3], args[4], args[5]
    if backward:
        for k in range({traced}):
            start, kept, factor = args[6 + k], out + 1 + k * size, slopes[out]
            for i in range(size):
                slopes[start + i] += factor * values[kept + i]
        return
    total, lengths, sums = 0.0, 6 + {inputs}, scratch + {inputs} * {chunk}
    for i in range({traced} * size):
        values[out + 1 + i] = 0.0
    for first in range(0, args[lengths], {chunk}):
        groups, index, row = min(args[lengths] - first, {chunk}), lengths + layers + first, first
        for i in range({sums} * {chunk}):
            values[sums + i] = 0.0
        if size < n:
            for i in range(groups):
                for k in range({traced}):
                    values[scratch + k * {chunk} + i] = values[args[6 + k] + args[index + i]]
        else:
            for k in range({traced}):
                start, to = args[6 + k] + first, scratch + k * {chunk}
                for i in range(groups):
                    values[to + i] = values[start + i]
        for i in range(scratch, scratch + groups):
            {bodies[0]}
        for layer in range(layers):
            count = min(args[lengths + layer] - first, {chunk})
            if count <= 0:
                break
            for k in range({traced}, {inputs}):
                start, to = args[6 + k] + row, scratch + k * {chunk}
                for i in range(count):
                    values[to + i] = values[start + i]
            for i in range(scratch, scratch + count):
                {bodies[1]}
            row += args[lengths + layer]
        for i in range(scratch, scratch + groups):
            {bodies[2]}
        if size < n:
            for i in range(groups):
                at = out + 1 + args[index + i]
                for k in range({traced}):
                    values[at + k * size] += values[scratch + k * {chunk} + i]
        else:
            for k in range({traced}):
                for i in range(groups):
                    values[out + 1 + k * size + first + i] = values[scratch + k * {chunk} + i]
    values[out] = total
"""


def total(formula: Callable[[Mapping[str, Any]], Any], rows: Mapping[str, Any]) -> Traced:
    """Record the sum of an elementwise `formula` of `rows`, which are traced or fixed vectors."""
    known: dict[str, Symbol] = {}
    vectors = {f"vector {id(each)}": each for each in rows.values()}
    traced = {key: each for key, each in vectors.items() if isinstance(each, Traced)}
    fixed = {key: each for key, each in vectors.items() if key not in traced}
    inputs = [new_input(known, SHARED if key in traced else BY_ROW, key) for key in traced | fixed]
    result = formula({name: known[f"vector {id(each)}"] for name, each in rows.items()})
    slopes, terms = gradient(result, inputs[: len(traced)])
    bodies, width = _bodies(result, inputs, slopes, terms)
    sizes = {"inputs": len(inputs), "traced": len(traced), "sums": len(terms), "chunk": _CHUNK}
    step = _defined(_STEP.format(name="{name}", bodies=bodies, **sizes))

    varying: list[Any] = list(traced.values())
    data = list(fixed.values())
    tape, n = varying[0].tape, varying[0].size
    lengths, index = np.array([n]), np.empty(0, np.int64)
    if all(isinstance(each, Repeated) for each in varying):
        order, lengths = _layers(varying[0].index)
        index = varying[0].index[order[: lengths[0]]]
        varying, data = [each.distinct for each in varying], [each[order] for each in data]
    size = varying[0].size
    assert size < n or not len(index)
    starts = [place(tape, each, each.shape) for each in (*varying, *data)]
    scratch, out = tape.reserve(0, width * _CHUNK), tape.reserve(1, len(varying) * size)
    tape.record(step, 0, n, out, scratch, size, len(lengths), starts, lengths, index)
    return Traced(tape, out, ())


def _bodies(
    result: Symbol, inputs: list[Symbol], slopes: list[Any], terms: dict[str, Any]
) -> tuple[list[str], int]:
    """Return the loop body of each stage, and how many chunks of scratch they use.

    The chunks hold the inputs, then the sums, then whatever the first stage hands on. The last
    stage writes the slopes over the traced inputs.
    """
    chunks = [*(each.name for each in inputs), *terms]

    def entry(name: str) -> str:
        return f"values[i + {chunks.index(name) * _CHUNK}]"

    lines: list[list[str]] = [[] for _ in STAGES]
    read = {SHARED: [], BY_ROW: [*terms.values(), result], SUMMED: [*slopes]}
    for text, symbol in result.known.items():
        if symbol.function is not None:
            lines[symbol.stage].append(f"{symbol.name} = {text}")
            read[symbol.stage] += symbol.arguments
    lines[BY_ROW] += [f"{entry(name)} += {spelled(term)}" for name, term in terms.items()]
    lines[BY_ROW].append(f"total += {result.name}")
    lines[SUMMED] += [f"{entry(chunks[k])} = {spelled(each)}" for k, each in enumerate(slopes)]
    for stage in reversed(STAGES):
        used = set(map(spelled, read[stage]))
        for symbol in result.known.values():
            if symbol.name in used and (symbol.function is None or symbol.stage < stage):
                if symbol.name not in chunks:
                    chunks.append(symbol.name)
                    lines[symbol.stage].append(f"{entry(symbol.name)} = {symbol.name}")
                lines[stage].insert(0, f"{symbol.name} = {entry(symbol.name)}")
    return ["; ".join(each) or "pass" for each in lines], len(chunks)


def _layers(index: Ints) -> tuple[Ints, Ints]:
    """Group rows of equal `index`; return the rows layer by layer, and each layer's length.

    Larger groups come first, so that each layer is a stretch of groups from the first on.
    """
    rows = np.argsort(index, kind="stable")
    layer = (np.arange(len(rows)) - np.searchsorted(index[rows], index[rows])) % _MAX_LAYERS
    group = np.cumsum(layer == 0) - 1
    return rows[np.lexsort((group, -np.bincount(group)[group], layer))], np.bincount(layer)


@cache
def _defined(source: str) -> Callable[..., None]:
    """Turn a step's source into a function, whose name is also that of its cache file."""
    name = f"rows_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    names: dict[str, Any] = {each.__name__: getattr(elementary, each.__name__) for each in CALLS}
    names |= {"math": math, "inf": math.inf, "__name__": __name__}
    # Numba caches only a function that has a file, and reads a function's source at its first line.
    placed = "\n" * (total.__code__.co_firstlineno - 2) + source.format(name=name)
    exec(compile(placed, __file__, "exec"), names)
    return names[name]
