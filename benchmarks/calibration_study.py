"""The posterior's part of the simulation study: the paper's settings at n = 100, and spline means.

    python benchmarks/calibration_study.py FOLDER [--datasets 200] [--part NAME]

It resumes from the files in FOLDER. In the paper's settings IRLS runs on the same data sets,
without a bootstrap, for its RMSE.
"""

import argparse
from pathlib import Path

import bayes_srgca as sg

MODELS = Path(__file__).parents[1] / "models"
#: Each part's settings, methods, warm-up and kept draws of one chain, and share of the data sets.
PARTS = {
    "means": (["study_means/*[!o]"], ["posterior"], (200, 3000), 1.0),
    "learnt": (["study_means/*auto"], ["posterior", "approximate"], (400, 3000), 0.5),
    "posterior": (["study/*_n100", "study_checks/*"], ["irls", "posterior"], (200, 2000), 1.0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--part", choices=PARTS)
    given = parser.parse_args()
    given.folder.mkdir(exist_ok=True)
    for name in [given.part] if given.part else PARTS:
        patterns, methods, (tune, draws), share = PARTS[name]
        sg.study.run(
            [file for pattern in patterns for file in sorted(MODELS.glob(f"{pattern}.toml"))],
            given.folder / f"{name}.sqlite",
            datasets=round(share * given.datasets),
            methods=methods,
            refits=0,
            draws=draws,
            tune=tune,
            chains=1,
            n_jobs=1,
        )


if __name__ == "__main__":
    main()
