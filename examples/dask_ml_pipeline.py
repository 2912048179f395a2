"""BDSVD with dask-ml, on synthetic data: in a pipeline, a grid search and ParallelPostFit.

Needs the extra "ml". Start a `distributed.Client` first to run the same code on a cluster.
"""

import dask.array as da
import numpy as np
from dask_ml.model_selection import GridSearchCV
from dask_ml.preprocessing import StandardScaler
from dask_ml.wrappers import ParallelPostFit
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from bdsvd_dask import BDSVD


def cohort(n_samples, seed):
    """Return 4 modules of 10 variables and 20 of noise, and a class that the first module sets."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n_samples, 4))
    X = rng.normal(size=(n_samples, 60))
    X[:, :40] += factors.repeat(10, axis=1) * np.repeat([1.0, 0.8, 0.6, 0.5], 10)
    return da.from_array(X, chunks=(300, 60)), factors[:, 0] > 0


def main():
    X, y = cohort(900, seed=0)
    new_X, new_y = cohort(1500, seed=1)

    pipeline = make_pipeline(StandardScaler(), BDSVD()).fit(X)
    print("Lazy scores of a new cohort:", pipeline.transform(new_X))

    # Without a target, the search goes by BDSVD.score: the fit to held-out samples.
    search = GridSearchCV(BDSVD(), {"tolerance": [0.7, 0.5, 0.1]}, cv=2).fit(X)
    print("Held-out scores:", search.cv_results_["mean_test_score"].round(2))
    print(f"So tolerance {search.best_params_['tolerance']} is best")

    classifier = ParallelPostFit(make_pipeline(BDSVD(**search.best_params_), LogisticRegression()))
    predictions = classifier.fit(X.compute(), y).predict(new_X)
    print(f"Accuracy, predicted chunk by chunk: {(predictions == new_y).mean().compute():.2f}")


if __name__ == "__main__":
    main()
