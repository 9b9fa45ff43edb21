"""Designs built by hand, and dense linear algebra to hold the frequentist engine against."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from designs import signed
from scipy.stats import norm

from bayes_srgca import datasets
from bayes_srgca.core.arrays import FLOOR_SHARE, Design
from bayes_srgca.core.observations import Observations
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import MeanBasis, SigmaBasis


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def make_design(y, x, z, subject, time, nonnegative=None):
    subject = subject if z.shape[1] else np.arange(len(y))
    starts = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(y))
    signs = np.zeros(x.shape[1], bool) if nonnegative is None else np.asarray(nonnegative)
    y, x, z, time = (np.array(each, dtype=float, order="C") for each in (y, x, z, time))
    return Design(Observations(y), x, z, starts, signed(signs), time)


def polynomial_design(data, effects):
    powers = np.vander(data["t"], 3, increasing=True)
    return make_design(data["y"], powers, powers[:, :effects], data["id"], data["t"])


def chick_design():
    chicks = datasets.chickweight().query("Chick != 24")
    time = chicks["Time"].to_numpy(float)
    curve = MeanBasis("increasing", Knots(0, (6.0, 14.0), (0.0, 21.0)))(time)
    diets = np.eye(4)[chicks["Diet"].to_numpy(int) - 1]
    x = np.hstack([diets, *(curve * diets[:, [k]] for k in range(4))])
    subject = chicks["Chick"].to_numpy(int)
    return make_design(chicks["weight"], x, time[:, None], subject, time, np.arange(16) > 3)


def growth_design(seed, effects=1, subjects=40, visits=6, random_sd=0.5, rise=1.0):
    """Simulate y = 1 + 3t + z·b + ε on 0 ≤ t ≤ 1, with σ = 0.3 + rise·t and a visit at t = 0."""
    rng = np.random.default_rng(seed)
    time = np.c_[np.zeros(subjects), rng.uniform(size=(subjects, visits - 1))].ravel()
    subject = np.repeat(np.arange(subjects), visits)
    powers = np.vander(time, 3, increasing=True)
    own = (powers[:, :effects] * rng.normal(0, random_sd, (subjects, effects))[subject]).sum(axis=1)
    y = 1 + 3 * time + own + rng.normal(0, 0.3 + rise * time)
    return make_design(y, powers[:, :2], powers[:, :effects], subject, time)


def means(design, fit):
    marginal = design.x @ fit.beta
    return marginal, marginal + (design.z * fit.effects[design.subject]).sum(axis=1)


def with_sigma(design, index, df=3, shape="increasing", level=None):
    pilot = fit_constant(design)
    values = replace(design, index=index).index_values(*means(design, pilot))
    margin = 0.0 if index == "column" else 0.1 * np.ptp(values)
    breaks = np.linspace(values.min() - margin, values.max() + margin, df)
    knots = Knots(1, tuple(breaks[1:-1]), (breaks[0], breaks[-1]))
    level = design.level if level is None else level
    basis = SigmaBasis(shape, knots, int(level.max()) + 1)
    floor = FLOOR_SHARE * pilot.theta[0]
    return replace(design, index=index, sigma=basis, sigma_floor=floor, level=level)


def sigma_columns(design, fit):
    return design.sigma(design.index_values(*means(design, fit)), design.level)


def dense_covariance(design, random_cov, sigma):
    same = design.subject[:, None] == design.subject
    return same * (design.z @ random_cov @ design.z.T) + np.diag(sigma**2 + 0 * design.y)


def dense_loglik(design, beta, random_cov, sigma):
    root = np.linalg.cholesky(dense_covariance(design, random_cov, sigma))
    white = np.linalg.solve(root, design.y - design.x @ beta)
    return norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
