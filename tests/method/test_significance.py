import numpy as np
import pytest
from scipy import stats

from bdsvd_dask.method.verified import significance as sig


def deviates(x, y):
    x, y = (a - a.mean(axis=0) for a in (x, y))
    x, y = (a / np.linalg.norm(a, axis=0) for a in (x, y))
    r, reach = (x * y).sum(axis=0), np.abs(x).max(axis=0) * np.abs(y).max(axis=0)
    robust = sig.robust_chi2(r, ((x * y) ** 2).sum(axis=0), reach, len(x))
    return robust, sig.normal_chi2(r, len(x))


@pytest.mark.parametrize("n", [10, 60, 2000])
@pytest.mark.parametrize("level", [1e-2, 1e-8])
def test_the_critical_correlation_is_just_above_the_t_test_s(n, level):
    t = stats.t.isf(level / 2, n - 2)
    assert 1 - 1e-9 <= sig.critical_correlation(n, level) / (t / np.sqrt(n - 2 + t * t)) < 1.01


@pytest.mark.parametrize("kind", ["lognormal", "sparse"])
def test_the_robust_test_holds_its_level_where_the_t_test_does_not(kind):
    rng, shape = np.random.default_rng(0), (2, 80, 40_000)
    x, y = rng.lognormal(size=shape) if kind == "lognormal" else rng.poisson(0.05, shape) * 1.0
    varies = x.any(axis=0) & y.any(axis=0)
    robust, normal = deviates(x[:, varies], y[:, varies])
    critical = sig.critical_chi2(1e-3)
    assert np.mean(robust > critical) < 1e-3 < np.mean(normal > critical) / 3


def test_the_robust_test_loses_little_on_normal_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2000))
    robust, normal = deviates(x, 0.5 * x + rng.normal(size=x.shape))
    assert robust.sum() > 0.85 * normal.sum()


def test_noise_passes_its_edge_about_once_in_a_hundred_times_at_most():
    rng = np.random.default_rng(0)
    tops = [np.linalg.eigvalsh(np.corrcoef(rng.normal(size=(40, 60))))[-1] for _ in range(400)]
    assert np.quantile(tops, 0.98) < sig.noise_edge(60, 40) < 1.2 * np.quantile(tops, 0.98)


def test_a_module_of_two_is_tested_like_a_pair():
    r = np.array([0.2, 0.7])
    np.testing.assert_allclose(sig.module_chi2(1 + r, np.array([2, 2]), 50), sig.normal_chi2(r, 50))


def test_discoveries_adapt_to_the_share_of_true_signals():
    uniform = (np.arange(300) + 0.5) / 300
    assert not sig.discoveries(np.r_[1e-3, uniform], 0.01).any()
    assert sig.discoveries(np.r_[0.05, uniform * 1e-2], 0.01).all()
