from pathlib import Path

import arviz as az
import h5py
import pytest
import xarray as xr

import mortality_pp as mpp
from mortality_pp._compat import groups_of

from support import danes, lee_carter


@pytest.fixture
def saved():
    mpp.save(lee_carter(), "fit.nc")
    return Path("fit.nc")


def test_a_fit_comes_back_whole(saved):
    before, after = groups_of(lee_carter()), groups_of(mpp.load(saved))
    assert set(before) == set(after)
    for name in before:
        xr.testing.assert_identical(before[name], after[name])
    forecasts = (mpp.forecast(fit, 3, random_seed=1) for fit in (lee_carter(), mpp.load(saved)))
    xr.testing.assert_identical(*forecasts)


def test_plain_arviz_reads_it(saved):
    assert az.from_netcdf(saved).posterior["kappa"].equals(lee_carter().posterior["kappa"])


def test_a_users_own_model_comes_back():
    model = mpp.GAPC(period=["free", lambda x: (x - 70) ** 2], cohort="constant", clip=3)
    fit = model.fit(danes((60, 79)), method="mle")
    mpp.save(fit, "own.nc")
    forecasts = (mpp.forecast(each, 3, central=True) for each in (fit, mpp.load("own.nc")))
    xr.testing.assert_identical(*forecasts)


def test_an_interrupted_save_leaves_the_old_file(saved, monkeypatch):
    def interrupt(self, path, **options):
        Path(path).write_bytes(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mpp.save(lee_carter("mle"), saved)
    assert list(Path().iterdir()) == [saved]
    assert saved.read_bytes() == before


def _edit(name, value):
    def edit(path):
        with h5py.File(path, "r+") as file:
            file["posterior"].attrs[name] = value

    return edit


def _flip_a_byte(path):
    with h5py.File(path) as file:
        at = file["posterior/kappa"].id.get_chunk_info(0).byte_offset + 5
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "truncated"),
        (lambda path: path.write_text("age,year"), "not a saved fit"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "not a fit"),
        (Path.unlink, "no such file"),
        (_flip_a_byte, "damaged"),
        (_edit("format_version", 99), "newer format version 99"),
        (_edit("model", '{"class": "save", "path": "x"}'), "not known"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, damage, message):
    damage(saved)
    with pytest.raises(mpp.DataError, match=message):
        mpp.load(saved)
