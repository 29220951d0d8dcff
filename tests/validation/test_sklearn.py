"""The estimators in scikit-learn's own machinery."""

import pickle

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survsql as ss
from survsql.sklearn import CoxEstimator, ParametricEstimator, PenalisedEstimator, outcome
from tests.support.compare import assert_close

COLUMNS = ["x", "z", "age"]


@pytest.mark.parametrize(
    ("estimator", "function", "options"),
    [
        (CoxEstimator, ss.cox, {"ties": "breslow"}),
        (PenalisedEstimator, ss.penalised, {"penalty": 0.05, "n_penalties": 2}),
        (ParametricEstimator, ss.parametric, {"distribution": "lognormal"}),
    ],
)
def test_a_pipeline_predicts_as_the_function_does(rows, estimator, function, options):
    x, y = rows.select(COLUMNS), outcome(rows["time"], rows["event"])
    pipeline = pickle.loads(pickle.dumps(make_pipeline(StandardScaler(), estimator(**options)).fit(x, y)))
    fit = function(rows, "time", "event", COLUMNS, **options)
    assert_close(pipeline.score(x, y), fit.concordance().estimate)
    found = pipeline[-1].predict_survival(pipeline[0].transform(x.head(2)), [20, 10])
    assert_close(found[:, ::-1].ravel(), fit.survival(rows.head(2), [10, 20]).pl()["survival"])


@pytest.mark.parametrize("estimator", [CoxEstimator(), PenalisedEstimator(penalty=0.1), ParametricEstimator()])
def test_a_fitted_estimator_does_not_grow_with_the_rows(rows, estimator):
    x, y = rows.select(COLUMNS).to_pandas(), outcome(rows["time"].clip(0, 5), rows["event"])
    sizes = [len(pickle.dumps(estimator.fit(x[:n], y[:n]))) for n in (200, 400)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.thorough)])
def test_a_grid_search_scores_each_fold(rows, n_jobs):
    x, y = rows.select(COLUMNS).to_numpy(), outcome(rows["time"], rows["event"])
    search = GridSearchCV(PenalisedEstimator(n_penalties=2), {"penalty": [5, 0.01]}, cv=KFold(2), n_jobs=n_jobs).fit(
        x, y
    )
    assert search.cv_results_["mean_test_score"][0] == 0.5
    assert search.best_params_ == {"penalty": 0.01}
    expected = ss.cox(rows.tail(200), "time", "event", COLUMNS).concordance(rows.head(200)).estimate
    assert_close(cross_val_score(CoxEstimator(), x, y, cv=KFold(2), n_jobs=n_jobs)[0], expected)


def test_another_form_of_outcome_is_refused():
    with pytest.raises(ss.DataError, match="structured array"):
        CoxEstimator().fit(np.eye(3), np.ones((3, 2)))
    with pytest.raises(ss.DataError, match="true or 1"):
        outcome([1, 2], [1, 2])
