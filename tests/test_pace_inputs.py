"""Awkward data give sensible components, and bad input a clear error."""

import numpy as np
import pytest

import fdxr

RNG = np.random.default_rng(0)


def random_times(n_subjects, n_points=5):
    return list(RNG.random((n_subjects, n_points)))


def curves(times, noise=0.2, signal=1.0, change=np.asarray):
    rng = np.random.default_rng(1)
    z = signal * rng.normal(size=(len(times), 2))
    values = [
        change(a + b * np.sin(3 * t) + rng.normal(0, noise, len(t)))
        for t, (a, b) in zip(times, z, strict=True)
    ]
    return fdxr.from_lists(times, x=values)


AWKWARD = {
    "two subjects": curves(random_times(2)),
    "ten subjects": curves(random_times(10, 3)),
    "three times": curves([np.array([0, 0.5, 1])] * 40),
    "no noise": curves(random_times(30, 20), noise=0),
    "tiny": curves(random_times(40), change=lambda x: 1e-9 * x),
    "far from zero": curves(random_times(40), change=lambda x: 1e12 + x),
    "integers": curves(random_times(40), change=lambda x: (10 * x).astype("i2")),
    "float32": curves(random_times(40), change=np.float32),
    "a long gap": curves([t / 10 + [0, 0, 0.9, 0.9] for t in random_times(40, 4)]),
    "a long subject": curves(random_times(30) + random_times(1, 50_000)),
    "empty subjects": curves(random_times(40) + random_times(2, 0)),
}


@pytest.fixture(scope="module")
def data():
    return curves(random_times(40))


@pytest.fixture(scope="module")
def model(data):
    return data.pace.fit("x", n_components=2, smoother="face")


@pytest.mark.filterwarnings("ignore:No subject's observations", "error::RuntimeWarning")
@pytest.mark.parametrize("smoother", ["likelihood", "local_linear", "face"])
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.filterwarnings("ignore::fdxr.exceptions.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore::fdxr.exceptions.OutlierWarning")
def test_awkward_data_give_curves_near_their_points(case, smoother):
    data = AWKWARD[case]
    model = data.pace.fit("x", smoother=smoother, grid=41)
    band = model.pace.reconstruct(data, band="simultaneous")
    results = [
        *band.values(),
        *model.pace.reconstruct(data, derivative=1, band="simultaneous").values(),
        model.pace.transform(data, "integration"),
        model.pace.score_covariance(data),
        data.pace.fit("x", n_components="bic", moments=model).criterion,
        data.pace.fit("x", n_components="cv", moments=model).criterion,
    ]
    assert all(np.isfinite(result).all() for result in results)

    owner = np.repeat(np.arange(data.sizes["subject"]), data.rowsize)
    nearest = model.indexes["time"].get_indexer(data.time.values, "nearest")
    misfit = band.prediction.values[owner, nearest] - data.x.values
    weights = 1 / data.rowsize.values[owner]
    variance = np.cov(data.x.values, aweights=weights, bias=True)
    assert np.average(misfit**2, weights=weights) < 0.5 * variance


def test_pure_noise_has_no_components():
    data = curves(random_times(100), signal=0)
    model = data.pace.fit("x", n_components="bic", smoother="face")
    assert model.pace.transform(data).shape == (100, 0)
    assert (model.pace.reconstruct(data).prediction == model.mu).all()


def test_a_covariance_of_zero_is_said_to_have_no_components(data, model):
    moments = model[["mu", "sigma2"]].assign(v_a=0 * model.v_a)
    with pytest.warns(UserWarning, match="no components"):
        flat = data.pace.fit("x", n_components="aic", moments=moments)
    assert (flat.pace.reconstruct(data).standard_error > 0).all()


def test_no_new_subjects_give_empty_results(data, model):
    nobody = data.fdxr.isel(slice(0))
    assert model.pace.reconstruct(nobody).upper.shape == (0, 101)
    assert model.pace.transform(nobody, "integration").shape == (0, 2)
    assert model.pace.score_covariance(nobody).shape == (0, 2, 2)


@pytest.mark.parametrize("value", ["AIC", 2.5, 0.0, np.nan, -1, 10**6, True, [2]])
def test_a_bad_n_components_is_refused(data, value):
    with pytest.raises((ValueError, TypeError), match="n_components must be"):
        data.pace.fit("x", n_components=value)


@pytest.mark.parametrize(
    "keywords",
    [
        {"band": "both"},
        {"level": 95},
        {"derivative": 3},
        {"at": [0.5, np.nan]},
        {"at": [[0.1, 0.2]]},
        {"at": []},
    ],
)
def test_bad_arguments_of_reconstruct_are_named(data, model, keywords):
    with pytest.raises(ValueError, match=f"^{next(iter(keywords))} "):
        model.pace.reconstruct(data, **keywords)


def test_misuse_says_what_to_do(data, model):
    with pytest.raises(ValueError, match=r"without a response.*reconstruct"):
        model.pace.predict(data)
    with pytest.raises(ValueError, match="not a model"):
        data.pace.reconstruct(data)
    with pytest.raises(ValueError, match="method must be one of"):
        model.pace.transform(data, "integral")
    with pytest.raises(ValueError, match="cut or renamed along 'component'"):
        model.sel(component=[2]).pace.transform(data)
    with pytest.raises(ValueError, match="lacks '_band_factor'"):
        model.drop_vars("_band_factor").pace.reconstruct(data)
    with pytest.raises(ValueError, match="impossible values"):
        model.assign(_band_sigma2=0.0).pace.reconstruct(data)
