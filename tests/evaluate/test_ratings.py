import numpy as np
import pytest
import scipy.stats
import torch

from tests.helpers import close
from torchsim.evaluate import correlate, fit_product, scale_ratings, screen_subjects


def test_a_logistic_relation_is_recovered_at_any_scale():
    x = np.random.default_rng(0).random(60) * 1e-3
    y = -3 * (0.5 - 1 / (1 + np.exp(12e3 * (x - 4e-4)))) - 200 * x + 2
    result = correlate(x, y)
    close(result[:2], [1, 1])
    np.testing.assert_allclose(result.logistic, [-3, 12e3, 4e-4, -200, 2], 1e-3)
    noisy = y + np.random.default_rng(1).normal(0, 0.5, 60)
    result = correlate(torch.tensor(x), noisy.tolist())
    assert abs(scipy.stats.pearsonr(x, noisy).statistic) < scipy.stats.pearsonr(y, noisy).statistic <= result.pearson
    close(result.spearman, -np.corrcoef(x.argsort().argsort(), noisy.argsort().argsort())[0, 1])
    with pytest.raises(ValueError, match="all equal"):
        correlate(np.ones(60), y)


def test_a_product_beats_its_factors():
    x = 0.1 + np.random.default_rng(0).random((200, 3))
    y = x[:, 0] * x[:, 1] ** 0.5
    product = fit_product(x, y)
    assert product.pearson > 0.98 > 0.9 > max(correlate(column, y).pearson for column in x.T)
    close(np.corrcoef(product(x), y)[0, 1], product.pearson)


def test_scaling_and_the_five_rules():
    close(scale_ratings([[10, 20, 50], [3, 1, np.nan]]).nan_to_num(-1), [[0, 0.25, 1], [1, 0, -1]])
    honest = torch.linspace(1, 0, 10).repeat(2)
    ratings = honest.repeat(30, 1)
    ratings[0], ratings[1, [0, 10]], ratings[2, [4, 14]] = 1 - honest, 0.95, 0.6
    seconds = torch.full((30,), 100.0).index_fill(0, torch.tensor([0, 3]), 5)
    result = screen_subjects(ratings, seconds=seconds, originals=[0, 10], series=[range(10), range(10, 20)])
    assert result.failed[:5].int().tolist() == [[1] * 5, [0] * 5, [0] * 5, [1, 0, 0, 0, 0], [0] * 5]
    assert result.kept.tolist() == [False] + [True] * 29
