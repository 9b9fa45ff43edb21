"""The sampler's coordinates for the curves of several groups."""

import numpy as np
import pytest
from bayes_cases import Inside, derivative

import bayes_srgca as sg
from bayes_srgca.engines.bayes.tape import namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Traced

FREE = "s(t, 'free', df='auto'{})"


def inside(mean, groups):
    rng = np.random.default_rng(1)
    t, g = rng.uniform(0, 4, 60 * groups), np.arange(groups).repeat(60)
    rows = {"t": t, "g": g.astype(str), "y": rng.normal(3 * np.sqrt(t) + np.sin(g), 0.5)}
    return Inside(sg.GrowthModel(f"y ~ {mean}", rows, FREE.format(", by=g")))


@pytest.mark.parametrize(
    "mean",
    ["g + " + FREE.format(", by=g"), "g * " + FREE.format(""), "g + s(t, 'concave', by=g, df=13)"],
)
def test_the_jacobian_is_that_of_the_map(mean):
    rng = np.random.default_rng(2)
    for curve in inside(mean, 3).plan.curves.values():
        variable = curve.coefficients
        scales = len(variable.prior.shared) + len(curve.penalty.rows)
        moves = [0.01 * rng.normal(size=len(each)) for each in curve.earlier.values()]
        given = np.concatenate([rng.normal(-2, 0.3, scales), *moves])
        at = Traced(Tape(variable.size + len(given)), 0, (variable.size + len(given),))
        value, log_det = variable.from_sampler(namespace, at[: variable.size], at[variable.size :])
        both = namespace.concatenate([value, log_det.reshape(1)])
        program, u = Program(at.tape, both.start, both.size), rng.normal(size=variable.size)
        slopes = derivative(lambda u, p=program, g=given: p.results(np.r_[u, g])[:-1], u)
        found = program.results(np.r_[u, given])[-1]
        assert found == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-3)


def test_the_tape_grows_in_proportion_to_the_groups():
    few, many = (inside("g + " + FREE.format(", by=g"), n).density._posterior for n in (3, 12))
    assert many.length < 1.25 * 4 * few.length
