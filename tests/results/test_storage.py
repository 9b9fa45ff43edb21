"""Saved fits."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from growth_cases import bootstrap, chick_bootstrap, chick_estimate, chick_model, chicks
from saved_tables import VISITS, boys_scores, tables

import bayes_srgca as sg
from bayes_srgca.errors import recording

SAVED = Path(__file__).parents[1] / "saved"
KEPT = sorted(SAVED.glob("format*/*.nc"))


def load_kept(file):
    """One kept posterior had chains that were too short, and the mixture a doubt. They say so."""
    if "mixture" in file.stem:
        with pytest.warns(sg.FitWarning, match="When this fit was made: The main part has"):
            return sg.load(file)
    if file.parent.name == "format3" and file.stem in ("posterior_pymc6", "reference_pymc6"):
        with pytest.warns(sg.FitWarning, match="When this fit was made: The chains disagree"):
            return sg.load(file)
    return sg.load(file)


@pytest.fixture
def path(tmp_path):
    chick_bootstrap().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_file_of_each_kind_is_kept_for_each_format():
    from bayes_srgca.fits.storage import FORMAT_VERSION

    kinds = {(each.parent.name, each.stem.split("_")[0]) for each in KEPT}
    assert kinds == {
        (f"format{version + 1}", kind)
        for version in range(FORMAT_VERSION)
        for kind in ("posterior", "prior", "estimate", "bootstrap", "reference")
    }


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_kept_reference_of_many_measures_gives_its_scores(stack):
    file = SAVED / "format4" / "measures" / f"{stack}.nc"
    expected = json.loads(file.with_suffix(".json").read_text())
    np.testing.assert_allclose(boys_scores(sg.load(file)), expected, rtol=1e-9)


@pytest.mark.parametrize("file", KEPT, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_kept_file_gives_the_tables_that_it_gave_when_saved(file, monkeypatch):
    if file.parent.name == "format2":  # its tables were made with the rule for many integrals
        monkeypatch.setattr("bayes_srgca.integrals.many_draws.MIN_INTEGRALS", 0)
    expected = json.loads(file.with_suffix(".json").read_text())
    fit = load_kept(file)
    found = tables(fit)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], np.array(values, float), 1e-5, 1e-7, err_msg=name)
    kind = file.stem.split("_")[1]
    marks = {"survey": "litter", "sites": "pen", "excluded": "6 left out"}
    marks |= {"drift": "a curve along Time", "mixture": "contaminated", "litters": "|litter)"}
    assert marks.get(kind, "Chick") in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    # A fit with added sites has no bootstrap.
    sorted(each for each in SAVED.glob("format*/estimate*pymc6.nc") if "drift" not in each.stem),
    ids=lambda f: f"{f.parent.name}/{f.stem}",
)
def test_a_kept_estimate_can_be_checked_and_bootstrapped(file):
    fit = load_kept(file)
    with recording(quiet=True):  # these small models have faults, which is not what is tested
        verdicts, refits = fit.check(), fit.bootstrap(12, seed=1, progress=False)
    assert verdicts["p_value"].dropna().between(0, 1).all() and "centiles" in verdicts.index
    assert len(refits.draws) >= 10
    median = refits.quantiles(VISITS, [0.5])
    np.testing.assert_allclose(median["estimate"], fit.quantiles(VISITS, [0.5])["estimate"])
    assert (median["se"] / median["estimate"]).between(1e-4, 0.2).all()


def test_arviz_takes_the_trace_of_a_kept_posterior():
    from bayes_srgca.engines.bayes.compat import az, for_arviz

    for file in SAVED.glob("format*/posterior*.nc"):
        fit = load_kept(file)
        trace = for_arviz(fit.trace)
        means = az.summary(trace, var_names=["beta"], kind="stats", round_to="none")["mean"]
        np.testing.assert_allclose(means, fit.draws.beta.mean(axis=0))


@pytest.mark.parametrize("make", [chick_estimate, chick_bootstrap, lambda: bootstrap("t")])
def test_a_loaded_fit_is_the_same_fit(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.nc", include_data=True)
    loaded = sg.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert repr(loaded) == repr(fit)
    for name in ("summary", "quantiles", "sigma", "zscores", "residuals", "random_effects"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())


def test_a_loaded_estimate_can_be_bootstrapped_and_saved_over_itself(tmp_path):
    chick_estimate().save(tmp_path / "fit.nc")
    loaded = sg.load(tmp_path / "fit.nc").with_data(chicks())
    loaded.bootstrap(40, seed=1).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        sg.load(tmp_path / "fit.nc").summary(), chick_bootstrap().summary()
    )


@pytest.mark.filterwarnings("ignore:.* rows looks? wild")
def test_awkward_names_levels_and_an_index_survive(tmp_path):
    data = chicks().rename(columns={"weight": "poids/g é"}).set_axis([f"r{k}" for k in range(566)])
    data["Diet"] = data["Diet"].map({1: "007", 2: "7", 3: "a/b", 4: "é"})
    data["late"] = data["Time"] > 10
    fit = sg.GrowthModel("log(`poids/g é`) ~ C(Diet) + C(late) + Time + (1 | Chick)", data).fit()
    fit.save(tmp_path / "é.nc", include_data=True)
    pd.testing.assert_frame_equal(sg.load(tmp_path / "é.nc").zscores(), fit.zscores())


@pytest.mark.slow
def test_a_new_process_scores_and_forecasts_without_the_sampler():
    file = SAVED / "format1" / "reference_pymc6.nc"
    script = f"""
import json, sys
sys.path.insert(0, {str(SAVED.parent)!r})
import bayes_srgca as sg
from saved_tables import tables
found = tables(sg.load({str(file)!r}))
heavy = list(set(sys.modules) & set(["pymc", "pytensor", "nutpie", "arviz", "matplotlib"]))
print(json.dumps([heavy, found]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    heavy, found = json.loads(done.stdout)
    assert heavy == []
    np.testing.assert_equal(found, tables(sg.load(file)))


def test_a_reference_without_data_holds_no_row_or_id_and_still_works(tmp_path):
    data = chicks().assign(Chick=lambda d: "PATIENT-" + d["Chick"].astype(str))
    data.loc[0, "Chick"] = "patient-1"
    with pytest.warns(sg.DataWarning, match="differ only in case"):
        fit = chick_model(data).fit()
    fit.save(tmp_path / "all.nc", include_data=True)
    fit.save(tmp_path / "shared.nc")
    assert b"PATIENT" in (tmp_path / "all.nc").read_bytes()
    assert b"PATIENT" not in (tmp_path / "shared.nc").read_bytes()
    shared, own = sg.load(tmp_path / "shared.nc"), data.query("Chick == 'PATIENT-2'")
    assert shared.data is None
    pd.testing.assert_frame_equal(shared.zscores(own, own), fit.zscores(own, own))
    with pytest.raises(sg.InputError, match="with_data"):
        shared.residuals()


@pytest.mark.slow
def test_a_loaded_fit_takes_its_rows_in_any_order_and_from_a_text_file(tmp_path):
    data = chicks().assign(weight=lambda d: d["weight"] / 7)
    fit = chick_model(data).fit()
    fit.save(tmp_path / "fit.nc")
    sg.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    loaded = sg.load(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(loaded.with_data(data).data, fit.data, check_like=True)
    pd.testing.assert_frame_equal(loaded.with_data(data).check(), fit.check())
    incomplete = data[:3].assign(weight=np.nan)
    pd.concat([data[::-1], incomplete]).to_csv(tmp_path / "rows.csv", float_format="%.14g")
    found = loaded.with_data(pd.read_csv(tmp_path / "rows.csv")).residuals()
    np.testing.assert_allclose(found["fitted"][::-1], fit.residuals()["fitted"])


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[1:],
        lambda d: d.assign(weight=d["weight"] + 0.01 * (np.arange(len(d)) == 9)),
        lambda d: d.assign(weight=d["weight"].to_numpy()[::-1]),
        lambda d: d.assign(Chick=np.roll(d["Chick"], 1)),
    ],
)
def test_a_loaded_fit_refuses_other_rows(path, change):
    with pytest.raises(sg.InputError, match="not the fitted rows"):
        sg.load(path).with_data(change(chicks()))


def test_an_old_file_takes_rows_only_if_it_can_know_them(tmp_path):
    whole = sg.load(SAVED / "format1" / "posterior_pymc6.nc")
    whole.save(tmp_path / "fit.nc")
    again = sg.load(tmp_path / "fit.nc").with_data(whole.data)
    pd.testing.assert_frame_equal(again.zscores(), whole.zscores(), check_like=True)
    with pytest.raises(sg.InputError, match="no checksum"):
        sg.load(SAVED / "format1" / "reference_pymc6.nc").with_data(whole.data)


def test_ids_that_are_levels_are_saved_only_on_request(tmp_path):
    fit = sg.GrowthModel("log(weight) ~ C(Chick) + Time + (0 + Time | Chick)", chicks()).fit()
    with pytest.raises(sg.InputError, match="give include_data=True"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_a_shared_posterior_holds_nothing_by_subject_or_row(tmp_path):
    sg.load(SAVED / "format1" / "posterior_pymc6.nc").save(tmp_path / "fit.nc", include_data=False)
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        dims = {dim for node in tree.subtree for dim in node.dims}
    assert "coefficient" in dims
    assert not dims & {"subject", "row"}


def test_loading_repeats_what_the_fit_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_srgca.engines.irls.rounds.MAX_ROUNDS", 2)
    with pytest.warns(sg.FitWarning):
        chick_model().fit().save(tmp_path / "fit.nc")
    with pytest.warns(sg.FitWarning, match="When this fit was made: IRLS did not converge"):
        assert not sg.load(tmp_path / "fit.nc").converged


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_explained(path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(sg.InputError, match="cut off"):
        sg.load(path)


def test_a_changed_number_is_noticed(path):
    whole = bytearray(path.read_bytes())
    whole[whole.index(chick_bootstrap().draws.beta[3].tobytes())] ^= 1
    path.write_bytes(whole)
    with pytest.raises(sg.InputError, match="damaged"):
        sg.load(path)


def test_a_changed_knot_is_noticed(path):
    whole = path.read_bytes()
    assert b"[6.0, 14.0]" in whole
    path.write_bytes(whole.replace(b"[6.0, 14.0]", b"[7.0, 14.0]"))
    with pytest.raises(sg.InputError, match="damaged"):
        sg.load(path)


def test_a_later_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sg.InputError, match=r"version 99.*Upgrade"):
        sg.load(path)


def test_code_in_a_saved_formula_is_refused():
    from bayes_srgca.design.record import from_record, to_record

    record = json.dumps(to_record(chick_estimate().state.spec))
    with pytest.raises(sg.InputError, match="cannot be used"):
        from_record(json.loads(record.replace('"x": "Time"', '"x": "__import__(Time)"')))


def test_other_files_are_explained(tmp_path):
    xr.Dataset({"a": ("x", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(sg.InputError, match="not a fit saved by"):
        sg.load(tmp_path / "other.nc")
    with pytest.raises(sg.InputError, match="no file"):
        sg.load(tmp_path / "missing.nc")
    with pytest.raises(sg.InputError, match="no folder"):
        chick_estimate().save(tmp_path / "missing" / "fit.nc")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space"), sg.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch, failure, raised):
    def fail(scratch, content):
        scratch.write_text("half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(type(path), "write_bytes", fail)
    with pytest.raises(raised):
        chick_estimate().save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_fit_that_was_saved_in_two_stages_says_so():
    spec = sg.load(SAVED / "format3" / "estimate_lasting_pymc6.nc").state.spec
    assert spec.correlation.call.staged
