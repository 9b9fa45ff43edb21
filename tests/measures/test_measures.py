"""Many measures in Python, against single fits."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_srgca as sg
from bayes_srgca._runtime import each

ODD = "=b/$x$ [mg]"


def simulated(rows=45, seed=1):
    rng = np.random.default_rng(seed)
    age, noise = rng.uniform(1, 10, rows), rng.normal(size=(3, rows))
    table = pd.DataFrame({"id": [f"person{k}" for k in range(rows)], "age": age})
    table = table.assign(a=50 + age + noise[0], c=np.exp(noise[2]), **{ODD: 9 - age + noise[1]})
    table.loc[:2, "a"] = np.nan
    return table.assign(text=table["id"])


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.DataWarning)
        warnings.simplefilter("ignore", sg.FitWarning)
        yield


@pytest.fixture(scope="module")
def made():
    with pytest.warns((sg.DataWarning, sg.FitWarning)) as heard:
        models = sg.auto_models(simulated(), ["c", "text", "a", ODD], "age")
        return models.approximate(200, seed=3), {str(w.message): w.category for w in heard}


@pytest.fixture
def fits(made):
    return made[0]


def test_each_measure_scores_as_its_single_fit(fits):
    new = simulated(20, 2).set_axis([7] * 20)
    scores = fits.zscores(new)
    assert_frame_equal(scores[list(new)], new)
    for name in ("a", "c", ODD):
        alone = sg.auto_model(simulated(), name, "age").approximate(200, seed=3).zscores(new)
        for key in ("z", "z_lower", "centile"):
            np.testing.assert_array_equal(scores[f"{name}_{key}"], alone[key])
    z = scores[["a_z", "c_z", f"{ODD}_z"]]
    assert scores["n_scored"].tolist() == [2] * 3 + [3] * 17
    found = fits.zscores(new, extreme=1)["n_extreme"]
    assert found.tolist() == (z.abs() > 1).sum(axis=1).tolist() and found.max() > 1


def test_each_measure_keeps_its_own_rows_and_scale(fits):
    assert list(fits) == ["c", "a", ODD]
    assert (len(fits["a"].data), len(fits["c"].data)) == (42, 45)
    assert "45 rows, log(c)" in repr(fits) and "42 rows, a" in repr(fits)
    assert fits.quantiles({"age": [5]}, 0.5)["measure"].tolist() == list(fits)


def test_a_failure_and_each_warning_name_their_measure(made):
    fits, heard = made
    assert [v for k, v in heard.items() if k.startswith("'a': Dropped 3")] == [sg.DataWarning]
    assert [v for k, v in heard.items() if k.startswith("'text': Choosing")] == [sg.FitWarning]
    assert list(fits.failed) == ["text"] and "text" not in fits
    with pytest.raises(KeyError, match="'text' failed"):
        fits["text"]
    checks = fits.check()
    assert not checks.loc[("text", "fit"), "passed"]
    assert checks.loc["c", "p_value"].equals(fits["c"].check()["p_value"])


def test_a_measure_that_the_table_lacks_stays_empty(fits):
    with pytest.warns(sg.FitWarning, match="'c': Scoring failed. The table has no column 'c'"):
        scores = fits.zscores(simulated().drop(columns="c"))
    assert scores["c_z"].isna().all() and scores["n_scored"].max() == 2
    with pytest.raises(sg.InputError, match=r"every measure.*no column 'age'"):
        fits.zscores(simulated().drop(columns="age"))


def test_one_file_holds_all_and_no_row(fits, tmp_path, monkeypatch):
    monkeypatch.setattr(each, "_BYTES_IN_MEMORY", 1)
    fits.save(path := tmp_path / "all.nc")
    loaded, table = sg.load(path), simulated()
    assert_frame_equal(loaded.zscores(table), fits.zscores(table))
    assert_frame_equal(pickle.loads(pickle.dumps(loaded)).zscores(table), fits.zscores(table))
    assert list(loaded.failed) == ["text"] and loaded["a"].data is None
    content = path.read_bytes()
    assert b"person" not in content and table["c"].to_numpy()[:1].tobytes() not in content
    assert len(loaded.with_data(table)["a"].data) == 42
    fits.save(path, include_data=True)
    assert_frame_equal(sg.load(path)["a"].data, fits["a"].data)


def test_a_damaged_file_is_refused(fits, tmp_path):
    fits.save(path := tmp_path / "all.nc")
    content = bytearray(path.read_bytes())
    content[content.index(fits["a"].draws.beta[0].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(sg.InputError, match="damaged"):
        sg.load(path)


def test_patterns_own_options_and_own_flags():
    table = simulated().rename(columns={"c": "a2"}).drop(columns=ODD)
    table = table.assign(a2_low=table["a2"] < 0.5, a2=table["a2"].clip(0.5))
    shared = {"censored": "{y}_low", "censoring": "left"}
    models = sg.auto_models(table, {"a*": {}, "a": {"shape": "increasing"}}, "age", **shared)
    assert list(models) == ["a", "a2"]
    assert "increasing" in models["a"].formula and "increasing" not in models["a2"].formula
    assert "censored='a2_low'" in repr(models)
    # Below a high limit a value may be ordinary; below a low one it is extreme.
    new = {"age": 5, "a": 55, "a2": [100, 100, 0.01], "a2_low": [False, True, True]}
    scores = models.fit().zscores(new)
    assert scores["a2_z"][1] > 2 and scores["n_extreme"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (["a", "cc"], {}, "no column 'cc'. Did you mean 'c'"),
        ("z*", {}, r"no column 'z\*'"),
        ([], {}, "names or patterns"),
        (["a", "c"], {"by": "sex"}, "no column 'sex'"),
        (["a", "c"], {"stepp": 1}, "Did you mean 'step'"),
        (["a", "c"], {"censored": "text"}, "belongs to one measure"),
        (["a", "c"], {"censored": "{y}_flag"}, "No measure has"),
        (["text"], {}, "failed for every measure"),
    ],
)
def test_wrong_arguments_are_refused(y, options, words):
    with pytest.raises(sg.InputError, match=words):
        sg.auto_models(simulated(), y, "age", **options)


def test_new_sites_are_added_to_every_measure():
    table = simulated().assign(site=list("ABC") * 15)
    fits = sg.auto_models(table, ["a", "c"], "age", site="site").approximate(100, seed=1)
    controls = simulated(15, 4).assign(site="D")
    scores = fits.with_sites(controls).zscores(controls)
    for name in fits:
        alone = fits[name].with_sites(controls).zscores(controls)
        np.testing.assert_array_equal(scores[f"{name}_z"], alone["z"])
    with pytest.warns(sg.FitWarning, match="'c': Adding sites failed"):
        assert list(fits.with_sites(controls.drop(columns="c"))) == ["a", "c"]


def test_the_profile_shows_the_scores(fits):
    person = simulated().iloc[[0]].assign(c=200.0).drop(columns=["id", "text"])
    ax = fits.plot_profile(person).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    scores = fits.zscores(person).iloc[0]
    expected = [[min(scores["c_z"], 6), 0], [scores[f"{ODD}_z"], 2]]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    assert ax.get_title("left") == "1 of 2 scores lie beyond ±1.96"
    with pytest.raises(sg.InputError, match="one row"):
        fits.plot_profile(simulated())


@pytest.mark.slow
def test_sampling_gives_the_single_fit():
    models = sg.auto_models(simulated(), ["a", "c"], "age")
    fits, alone = (each.sample(100, 100, 2, seed=1) for each in (models, models["c"]))
    np.testing.assert_array_equal(fits["c"].draws.beta, alone.draws.beta)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_scores_and_warnings(made, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False}}
    local |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as nodes,
        Client(nodes) as client,
        joblib.parallel_config(backend="dask"),
        pytest.warns((sg.DataWarning, sg.FitWarning)) as heard,
    ):
        models = sg.auto_models(simulated(), ["c", "text", "a", ODD], "age", n_jobs=-1)
        fits = models.approximate(200, seed=3)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 2
    assert {str(w.message): w.category for w in heard} == made[1]
    assert_frame_equal(fits.zscores(simulated()), made[0].zscores(simulated()), check_exact=True)
