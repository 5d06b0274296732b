import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import PoissonRegressor

from fdxr._core.regression.counts import count_interval
from fdxr.exceptions import OutlierWarning
from tests.families.samples import fit, predict, sample, without_error


def counts(draw, n=3000):
    data, moments, scores = without_error(n)
    rng = np.random.default_rng(1)
    exposure = rng.uniform(1, 3, n)
    y = draw(rng, exposure * np.exp(1 + scores @ [0.3, -0.4]))
    data = data.assign(y=("id", y), years=("id", exposure))
    model = data.pace.fit("x", "y", family="poisson", exposure="years", moments=moments)
    return model, data, scores


def test_curves_without_error_give_the_plain_poisson_model():
    model, data, scores = counts(lambda rng, mean: rng.poisson(mean))
    theirs = PoissonRegressor(alpha=0, tol=1e-9).fit(
        scores, data.y / data.years, data.years
    )
    assert_allclose(model.coefficient, theirs.coef_, rtol=0.01)
    assert_allclose(
        predict(model, data).prediction, theirs.predict(scores) * data.years, 0.02
    )
    assert model.dispersion < 1.1
    assert model.overdispersion < 0.01


@pytest.mark.parametrize(("d", "a"), [(4, 0), (1, 0.5)])
def test_either_kind_of_overdispersion_is_found(d, a):
    def draw(rng, mean):
        size = mean / (d - 1 + a * mean)
        return rng.negative_binomial(size, size / (size + mean))

    model, data, _ = counts(draw)
    assert model.dispersion == pytest.approx(d, abs=0.4)
    assert model.overdispersion == pytest.approx(a, abs=0.07)
    assert 0.93 < predict(model, data).fdxr.score(data).coverage < 0.97


def test_intervals_cover_counts_with_many_zeros():
    model, data, _ = counts(
        lambda rng, m: rng.poisson(20 * m) * (rng.random(len(m)) > 0.15)
    )
    assert 0.93 < predict(model, data).fdxr.score(data).coverage < 0.98


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_of_small_counts_hold_their_level_on_average(level):
    mean = np.geomspace(0.3, 30, 500)
    lower, upper = count_interval(
        mean, np.full(500, 5.0), stats.norm.ppf([(1 + level) / 2] * 2)
    )
    law = stats.nbinom(5, 5 / (5 + mean))
    assert np.mean(law.cdf(upper) - law.cdf(lower - 1)) == pytest.approx(
        level, abs=0.015
    )


def test_the_mean_is_in_proportion_to_the_exposure_in_any_units():
    data = sample("poisson")
    data.exposure.attrs["units"] = "days"
    model = fit("poisson", data)
    expected = predict(model, data).prediction
    assert_allclose(
        predict(model, data.assign(exposure=1)).prediction * data.exposure, expected
    )
    hours = data.assign(exposure=(24 * data.exposure).assign_attrs(units="hours"))
    assert_allclose(predict(model, hours).prediction, expected)
    unknown = predict(
        model, data.assign(exposure=data.exposure.where(data.subject > 0))
    )
    assert unknown.upper.isnull().values.nonzero()[0].tolist() == [0]
    with pytest.raises(ValueError, match="new subjects need 'exposure'"):
        predict(model, data.drop_vars("exposure"))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("y", -1, r"negative or fractional for 1 subject \(subject 7 has -1\)"),
        ("y", 2.5, r"subject 7 has 2\.5"),
        ("exposure", 0, "must be above zero.*subject 7 has 0"),
    ],
)
def test_bad_counts_are_refused(name, value, message):
    data = sample("poisson")
    with pytest.raises(ValueError, match=message):
        fit("poisson", data.assign({name: data[name].where(data.subject != 7, value)}))


def test_counts_that_are_all_zero_are_refused():
    with pytest.raises(ValueError, match="no rate to estimate"):
        fit("poisson", y=np.zeros(200))


def test_a_wild_count_is_named_unless_its_exposure_explains_it():
    data = sample("poisson")
    data["y"] = data.y.where(data.subject != 7, 10_000)
    with pytest.warns(OutlierWarning, match=r"subject 7 has 1e\+04"):
        fit("poisson", data)
    data["exposure"] = data.exposure.where(data.subject != 7, 2000)
    assert "warnings" not in fit("poisson", data).attrs
