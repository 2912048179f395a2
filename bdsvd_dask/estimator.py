"""`bdsvd` as a scikit-learn transformer."""

from __future__ import annotations

import os
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from bdsvd_dask.analysis.cohorts.likelihood import likelihood_gain
from bdsvd_dask.analysis.cohorts.opening import check_covariates
from bdsvd_dask.analysis.scoring.covariates import covariate_basis
from bdsvd_dask.analysis.scoring.lazy import lazy_scores
from bdsvd_dask.analysis.scoring.score_map import module_weights
from bdsvd_dask.analysis.scoring.scores import score_samples
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.wording import module_name, program_name
from bdsvd_dask.detect import bdsvd
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.io.steps.transforms import transformed
from bdsvd_dask.options import choice
from bdsvd_dask.pipeline.job import LEAST_SAMPLES
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import with_n_programs

#: The parameters that are not those of `bdsvd`.
_OWN = "output", "n_programs"


class BDSVD(TransformerMixin, BaseEstimator):
    """Find blocks and modules of variables, and reduce each module to one score.

    Parameters
    ----------
    method, standardize, penalty, search, support_range, max_iter, tolerance, alpha, check_pairs, \
min_module_size, resolution, counts, correlation, remove_components, missing, strategy, \
memory_limit, random_state
        As in `bdsvd`.
    output : {"modules", "programs"}
        Whose scores `transform` returns.
    n_programs : int, optional
        As in `Result.programs`.

    Attributes
    ----------
    labels_, modules_ : ndarray of int, shape (n_features,)
        The block of each variable, and its module or -1. They label columns, not samples.
    result_ : Result
    programs_ : Programs
        Absent for the published method and for ``resolution="broad"``.
    n_iter_ : int
        Passes over the data.
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (n_features,)
        Only if `X` had names.

    Examples
    --------
    >>> import numpy as np
    >>> from bdsvd_dask import BDSVD
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2)).repeat([3, 2], axis=1) + rng.normal(size=(200, 5))
    >>> model = BDSVD().fit(X)
    >>> model.labels_
    array([0, 0, 0, 1, 1])
    >>> model.transform(X).shape
    (200, 2)
    """

    # For an estimator that 0.2.0 pickled, or a subclass that sets only that release's parameters.
    resolution: str | float = "broad"
    counts: bool = False
    output: str = "modules"
    n_programs: int | None = None

    def __init__(
        self,
        method: str = "verified",
        *,
        standardize: bool = True,
        penalty: str = "paper",
        search: str = "auto",
        support_range: tuple[int, int] | None = None,
        max_iter: int = 500,
        tolerance: float = 0.1,
        alpha: float = 0.01,
        check_pairs: bool = True,
        min_module_size: int = 2,
        resolution: str | float = "auto",
        counts: bool = False,
        correlation: str = "pearson",
        remove_components: int = 0,
        missing: str = "raise",
        strategy: str = "auto",
        memory_limit: str | float | None = None,
        random_state: int | None = 0,
        output: str = "modules",
        n_programs: int | None = None,
    ) -> None:
        self.method = method
        self.standardize = standardize
        self.penalty = penalty
        self.search = search
        self.support_range = support_range
        self.max_iter = max_iter
        self.tolerance = tolerance
        self.alpha = alpha
        self.check_pairs = check_pairs
        self.min_module_size = min_module_size
        self.resolution = resolution
        self.counts = counts
        self.correlation = correlation
        self.remove_components = remove_components
        self.missing = missing
        self.strategy = strategy
        self.memory_limit = memory_limit
        self.random_state = random_state
        self.output = output
        self.n_programs = n_programs

    @property
    def programs_(self) -> Programs:
        """The programs of `result_`."""
        try:
            return self.result_.programs()
        except InputError as error:  # so that hasattr works
            raise AttributeError(str(error)) from None

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> BDSVD:
        """Find the blocks and modules.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            In any form that `bdsvd` takes.
        y : ignored
        covariates : table of shape (n_samples, n_covariates), optional
            To regress out. `transform` and `score` then need them too.
        """
        X = _checked_if_in_memory(X, self, LEAST_SAMPLES, allow_gaps=True)
        choice("output", self.output, ("modules", "programs"))
        # By name, so that a subclass may add parameters of its own.
        options = {
            name: getattr(self, name) for name in BDSVD._get_param_names() if name not in _OWN
        }
        result = bdsvd(X, covariates=covariates, **options)
        self.result_ = result = with_n_programs(result, self.n_programs)
        self.labels_, self.modules_, self.n_iter_ = result.labels, result.modules, result.passes
        self.n_features_in_ = result.n_features
        self.__dict__.pop("feature_names_in_", None)
        if result.has_feature_names and all(isinstance(c, str) for c in getattr(X, "columns", ())):
            self.feature_names_in_ = result.feature_names
        return self

    def transform(self, X: Any, *, covariates: Any = None) -> Any:
        """Return the scores of `analysis.module_scores`, or of `analysis.program_scores`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The fitted variables, in the fitted order.
        covariates : table of shape (n_samples, n_covariates), optional

        Returns
        -------
        ndarray of shape (n_samples, n_modules) or (n_samples, n_programs)
            Or a lazy Dask array, if `X` is a Dask array or data frame.
        """
        X = self._checked(X, least_samples=1)
        self._warn_if_ranked_apart(X)
        weights = self._weights()
        if isinstance(X, da.Array) or hasattr(X, "to_dask_array"):
            check_covariates(self.result_, covariates)
            if covariates is None and self.result_.preprocessing.transform is None:
                data = X if isinstance(X, da.Array) else X.to_dask_array()
                return lazy_scores(self.result_, data, None, weights)
            matrix = transformed(as_matrix(X), self.result_.preprocessing.transform)
            basis = covariate_basis(self.result_, matrix, covariates)
            return lazy_scores(self.result_, matrix.data, basis, weights)
        return score_samples(self.result_, X, covariates, self.memory_limit, weights=weights)[0]

    def fit_transform(self, X: Any, y: Any = None, *, covariates: Any = None) -> Any:
        """Fit, and return the scores of the same samples, shape (n_samples, n_modules)."""
        return self.fit(X, covariates=covariates).transform(X, covariates=covariates)

    def score(self, X: Any, y: Any = None, *, covariates: Any = None) -> float:
        """Return how well the modules predict the correlations in `X`; higher is better.

        This is the Gaussian log-likelihood per sample of a model with one component in each
        module, less that of independent variables. On held-out samples, true modules add to it and
        false ones take from it. Compare it only between fits that preprocess in the same way.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
        y : ignored
        covariates : table of shape (n_samples, n_covariates), optional
        """
        X = self._checked(X, LEAST_SAMPLES)
        return likelihood_gain(self.result_, X, covariates, self.memory_limit)

    def get_feature_names_out(self, input_features: Any = None) -> Names:
        """Return ``module0``, ``module1``, ..., or ``program0``, ``program1``, ...."""
        check_is_fitted(self)
        if input_features is not None:
            if not np.array_equal(
                getattr(self, "feature_names_in_", input_features), input_features
            ):
                raise InputError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(input_features) != self.n_features_in_:
                raise InputError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}. Leave it out."
                )
        name = program_name if self.output == "programs" else module_name
        return as_names(map(name, range(self._weights().shape[1])))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def _weights(self) -> csr_array:
        if self.output == "programs":
            return self.result_.programs()._weights
        return module_weights(self.result_)

    def _warn_if_ranked_apart(self, X: Any) -> None:
        """In a pipeline, nobody expects a sample's output to depend on those that come with it."""
        result, rows = self.result_, getattr(X, "shape", [None])[0]
        fitted_rows = result.n_samples + len(result.preprocessing.dropped_samples)
        is_other = isinstance(rows, int) and rows != fitted_rows
        if is_other and result.options["correlation"] == "spearman":
            warn(
                'With correlation="spearman", these samples are ranked among themselves, so each '
                "one's scores depend on the others. To predict, put a QuantileTransformer before "
                'a BDSVD with correlation="pearson".'
            )

    def _checked(self, X: Any, least_samples: int) -> Any:
        check_is_fitted(self)
        fitted_names = list(getattr(self, "feature_names_in_", ()))
        # Equal names skip scikit-learn's check, which refuses repeated ones.
        if hasattr(X, "columns") and list(X.columns) != fitted_names:
            header = X if not hasattr(X, "to_dask_array") else pd.DataFrame(columns=X.columns)
            validate_data(self, header, reset=False, skip_check_array=True)
        X = _checked_if_in_memory(
            X, self, least_samples, self.result_.options["missing"] != "raise"
        )
        width = len(X.columns) if hasattr(X, "columns") else getattr(X, "shape", [None])[-1]
        if width not in (None, self.n_features_in_):
            raise InputError(
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. For a cohort with other variables, use "
                "analysis.module_scores(model.result_, X)."
            )
        return X


def _checked_if_in_memory(X: Any, model: BDSVD, least_samples: int, allow_gaps: bool) -> Any:
    """Apply scikit-learn's checks and wording, except where they would load data or lose names."""
    if isinstance(X, pd.DataFrame):
        if not allow_gaps:
            assert_all_finite(X.select_dtypes("number").to_numpy(float, na_value=np.nan))
        return X
    stored = isinstance(X, str | os.PathLike | Matrix | np.ma.MaskedArray) or any(
        hasattr(X, mark) for mark in ("chunks", "npartitions", "var_names")
    )
    if stored:
        return X
    return check_array(
        X,
        accept_sparse="csr",
        ensure_all_finite=not allow_gaps,
        ensure_min_samples=least_samples,
        estimator=model,
        input_name="X",
    )
