"""auto_model against gamlss, gamlss.cens and PCNtoolkit, on tables as studies collect them.

    python benchmarks/studies.py FOLDER [--sample]

The folder holds the tables that docs/benchmarks.md names, with the peers' held-out log densities
in the column peer. With --sample, each whole table's posterior is sampled too.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from centiles import auto, held_out, summary

import bayes_srgca as sg

TABLES = {
    "crp": {"censored": "censored"},
    "estradiol_girls": {"censored": "censored"},
    "words": {"bounds": (0, 680), "step": 1},
    "fev1_male": {"covariates": ["height"]},
}
SITE_TABLES = ("sites_lh_thickness", "sites_r_ventricle")


def at_sites(rows: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], float]:
    """Return the gains at fitted and at new sites, and with_sites's time over sample()'s."""
    parts = dict(list(rows.groupby("role")))
    model = auto(parts["train"], "age", covariates=["sex"], site="site")
    start = time.perf_counter()
    posterior = model.sample(seed=1, progress=False)
    middle = time.perf_counter()
    fits = {"posterior": posterior.with_sites(parts["adapt"])}
    ratio = (time.perf_counter() - middle) / (middle - start)
    fits["estimate"] = model.fit("ml").with_sites(parts["adapt"])
    gains = {}
    for role in ("test", "new"):
        ours = pd.DataFrame({name: fit.log_density(parts[role]) for name, fit in fits.items()})
        gains[role] = 1000 * ours.sub(parts[role]["peer"], axis=0)
    return gains, ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sample", action="store_true")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*beyond the fitted", sg.DataWarning)
    results, site_gains = {}, []
    for name, options in TABLES.items():
        rows = pd.read_csv(arguments.folder / f"{name}.csv")
        auto(rows[:300], **options).fit("ml")  # loads the compiled code
        ours = held_out(rows, **options)
        gains = 1000 * ours[["estimate", "posterior"]].sub(rows["peer"], axis=0)
        results[name] = summary(gains) | {"CPU s": ours["seconds"].mean()}
        if arguments.sample:
            print(name, auto(rows, **options).sample(seed=1, progress=False).diagnostics)
    for name in SITE_TABLES:
        by_role, ratio = at_sites(pd.read_csv(arguments.folder / f"{name}.csv"))
        print(f"{name}: with_sites takes {ratio:.3f} of sample()'s time")
        results |= {f"{name}, {role}": summary(gains) for role, gains in by_role.items()}
        site_gains += by_role.values()
    results["sites, all rows"] = summary(pd.concat(site_gains))
    table = pd.DataFrame(results).T
    print("Our held-out log density less the peer's, in thousandths a row")
    print(table.round(2).to_string())
    if np.any(table["estimate"] < -2 * table["estimate se"]):
        sys.exit("A peer is ahead.")


if __name__ == "__main__":
    main()
