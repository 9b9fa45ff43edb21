"""The posterior's part of the simulation study: the paper's settings at n = 100, and spline means.

    python benchmarks/calibration_study.py FOLDER [DATASETS]

It resumes from the files in FOLDER, and adds data sets to all settings in turn. Settings that take
longer get a share of DATASETS, which is 200 by default. In the paper's settings IRLS runs on the
same data sets, without a bootstrap, for its RMSE.
"""

import sys
from pathlib import Path

import bayes_srgca as sg

MODELS = Path(__file__).parents[1] / "models"
STEP = 20
#: The settings' files, and the share of the data sets that they get.
GROUPS = {
    "means": {
        "study_means/*auto": 0.2,
        "study_means/straight": 1.0,
        "study_means/plateau": 1.0,
        "study_means/*mirrored": 0.5,
        "study_means/saturating": 0.25,
    },
    "posterior": {
        "study/independent_*_n100": 1.0,
        "study/marginal_*_n100": 0.25,
        "study/conditional_*_n100": 0.15,
    },
}


def main(folder: Path, datasets: int) -> None:
    folder.mkdir(exist_ok=True)
    for count in [*range(STEP, datasets, STEP), datasets]:
        for name, shares in GROUPS.items():
            for pattern, share in shares.items():
                sg.study.run(
                    sorted(MODELS.glob(f"{pattern}.toml")),
                    folder / f"{name}.sqlite",
                    datasets=max(round(share * count), 2),
                    methods=["posterior"] if name == "means" else ["irls", "posterior"],
                    refits=0,
                    draws=1200 if name == "means" else 2000,
                    tune=200,
                    chains=1,
                    n_jobs=1,
                )
        print(f"{count} data sets are done.", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 200)
