import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LogisticRegression

from fdxr._core.grid import trapezoid_weights
from fdxr.sklearn import CurveClassifier, to_table
from tests.families.samples import fit, predict, sample, settings, without_error
from tests.support import assert_same


def dense(n=1500, n_classes=3):
    data, moments, scores = without_error(n)
    rng = np.random.default_rng(1)
    slopes = np.array([[0.6, 0.0, -0.5], [-0.5, 1.0, 0.0]])[:, :n_classes]
    codes = np.argmax(scores @ slopes + rng.gumbel(size=(n, n_classes)), axis=1)
    return data.assign(y=("id", np.array(list("abc"))[codes])), moments, scores


@pytest.mark.parametrize("method", ["pleass", "pace", "apls"])
@pytest.mark.filterwarnings("ignore:.C. was deprecated")  # Before 1.10 it has no other.
def test_curves_without_error_give_the_plain_logistic_model(method):
    data, moments, scores = dense()
    given = {} if method == "apls" else {"moments": moments}
    model = getattr(data, method).fit("x", "y", family="multinomial", **given)
    result = predict(model, data)
    theirs = LogisticRegression(C=np.inf).fit(scores, data.y)
    assert_allclose(result.prediction, theirs.predict_proba(scores), atol=0.02)
    assert_allclose(result.prediction.sum("category"), 1)
    assert (result.label == theirs.predict(scores)).mean() > 0.98
    assert_allclose(model.beta.sum("category"), 0, atol=1e-12)


def test_intervals_of_complete_curves_are_walds():
    data, _, scores = dense(n_classes=2)
    result = predict(data.apls.fit("x", "y", family="binomial"), data)
    x, p = np.c_[np.ones(len(scores)), scores], result.prediction.values
    variance = np.vecdot(x @ np.linalg.inv(x.T * (p * (1 - p)) @ x), x)
    ratio = result.standard_error / (p * (1 - p) * np.sqrt(variance))
    assert float(ratio.median()) == pytest.approx(1, abs=0.1)


def test_two_classes_are_a_binomial_response():
    data, _, _ = dense(400, n_classes=2)
    yes_no, classes = (
        predict(data.apls.fit("x", "y", family=family), data)
        for family in ("binomial", "multinomial")
    )
    for name in ("prediction", "lower", "upper"):
        assert_allclose(classes[name].sel(category="b"), yes_no[name], atol=0.005)


def test_the_components_are_those_of_pls2():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(90, 12)).cumsum(axis=1), np.arange(90) % 3
    x += np.sin(np.outer(y, np.arange(12)))
    data = xr.Dataset({"x": (("id", "t"), x), "y": ("id", y)})
    scores = data.apls.fit(
        "x", "y", family="multinomial", n_components=4
    ).apls.transform(data)
    weighted = x * np.sqrt(trapezoid_weights(np.arange(12.0)))
    pls = PLSRegression(4, scale=False, tol=1e-14, max_iter=9999).fit(
        weighted, np.eye(3)[y]
    )
    theirs = pls.transform(weighted)
    assert_allclose(np.abs(scores), np.abs(theirs / theirs.std(axis=0)), atol=1e-4)


@pytest.mark.parametrize("basis", ["pls", "pca"])
def test_separated_classes_have_a_finite_fit(basis):
    data, _, scores = dense(90)
    data["y"] = "id", np.digitize(scores[:, 0], [-1, 1])
    model = data.chunk(id=40).apls.fit("x", "y", family="multinomial", basis=basis)
    result = predict(model, data)
    assert result.fdxr.score(data).accuracy > 0.95
    assert np.isfinite(result.standard_error).all()


def test_scores_are_those_of_scikit_learn():
    new = sample("multinomial", seed=1)
    result = predict(fit("multinomial"), new)
    scores, p = result.fdxr.score(new.y[::-1]), result.prediction.values
    assert scores.auc == pytest.approx(
        metrics.roc_auc_score(new.y, p, multi_class="ovr")
    )
    assert scores.log_loss == pytest.approx(metrics.log_loss(new.y, p))
    assert scores.accuracy == pytest.approx(metrics.accuracy_score(new.y, result.label))
    squares = (pd.get_dummies(new.y.values).to_numpy() - p) ** 2
    assert scores.brier == pytest.approx(squares.sum(axis=1).mean())


@pytest.mark.parametrize("labels", [[False, True], [1, 2], ["no", "yes"]])
def test_scores_of_two_classes_are_those_of_scikit_learn(labels):
    data = sample("multinomial")
    is_event = data.y.values == "a"
    data["y"] = "subject", np.array(labels)[is_event.astype(int)]
    result = predict(data.pleass.fit("x", "y", family="binomial"), data)
    scores, p = result.fdxr.score(data.y[20:]), result.prediction[20:]
    assert scores.n_subjects == 180
    assert scores.auc == pytest.approx(metrics.roc_auc_score(is_event[20:], p))
    assert scores.brier == pytest.approx(metrics.brier_score_loss(is_event[20:], p))
    assert scores.log_loss == pytest.approx(metrics.log_loss(is_event[20:], p))


def test_labels_keep_their_declared_order_and_may_be_missing():
    data = sample("multinomial")
    labels = pd.Categorical(
        data.y.where(data.subject >= 10).values, ["c", "unused", "a", "b"]
    )
    data["declared"] = "subject", labels
    model = fit("multinomial", data, y="declared")
    assert model.category.values.tolist() == ["c", "a", "b"]
    expected = fit("multinomial", data, y=data.y[10:])
    assert_same(model.beta.sortby("category"), expected.beta, 1e-6)
    result = data.pleass.cross_validate("x", "declared", 2, **settings("multinomial"))
    assert result.category.values.tolist() == ["c", "a", "b"]
    assert result.fdxr.score().n_subjects == 190


@pytest.mark.parametrize("method", ["pleass", "apls"])
def test_the_classifier_takes_any_number_of_classes(method):
    data, _, scores = dense(200)
    y = np.array(["e", "d", "c", "b", "a"])[np.digitize(scores[:, 0], [-2, -1, 0, 1])]
    data["x"] = data.x + np.random.default_rng(0).normal(0, 0.1, data.x.shape)
    X = to_table(data, "x")
    classifier = CurveClassifier(method).fit(X, y)
    assert classifier.classes_.tolist() == list("abcde")
    assert classifier.predict_proba(X).shape == (200, 5)
    assert classifier.score(X, y) > 0.85


def test_bad_classes_are_refused():
    data = sample("multinomial")
    with pytest.raises(ValueError, match="Only one subject has the class 'd'"):
        fit("multinomial", y=data.y.where(data.subject > 0, "d"))
    with pytest.raises(ValueError, match="at least two labels"):
        fit("multinomial", y=data.y.where(data.y == "a"))
    fold = np.where(data.y == "c", 0, data.subject % 2)
    with pytest.raises(ValueError, match="has the category 'c'"):
        data.pleass.cross_validate("x", "y", fold, **settings("multinomial"))
    with pytest.raises(ValueError, match="The model has no class 'd'"):
        predict(fit("multinomial"), data).fdxr.score(
            data.y.where(data.subject > 0, "d")
        )
    with pytest.raises(ValueError, match="one response at a time"):
        dense(50)[0].apls.fit("x", np.eye(50, 2), family="binomial")
