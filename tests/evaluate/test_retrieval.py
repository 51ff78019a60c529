import pytest
import scipy.stats
import torch

from tests.helpers import close
from torchsim.evaluate import classify, retrieval_scores


def test_a_worked_example():
    scores = torch.tensor([[0.9, 0.8, 0.7, 0.1], [0.9, 0.5, 0.5, 0.2], [0.1, 0.2, 0.3, 0.4]])
    result = retrieval_scores(scores, "abc", "abab", higher_is_better=True)
    # The first query finds its class at ranks 1 and 3, the second at 3 (a tie) and 4, and the third has none.
    close(result[:3], [1 / 2, (1 + 1 / 3) / 2, ((1 + 2 / 3) / 2 + (1 / 3 + 2 / 4) / 2) / 2])
    close(result.precision[[0, 50, 51, 100]], [3 / 4, 3 / 4, 7 / 12, 7 / 12])
    assert classify(scores, "abab", higher_is_better=True) == ["a", "a", "b"]


def test_leaving_one_out_and_the_area_under_the_curve():
    labels = torch.arange(12) % 3
    same, own = labels[:, None] == labels, torch.eye(12, dtype=torch.bool)
    costs = (torch.randint(5, (12, 12)) - same.int()).float().masked_fill(own, -torch.inf)
    result = retrieval_scores(costs, labels, higher_is_better=False)
    wrong, right = costs[~same], costs[same & ~own]
    close(result.auroc, scipy.stats.mannwhitneyu(wrong, right).statistic / (len(wrong) * len(right)))
    assert result.precision_at_1 < 1
    with pytest.raises(ValueError, match="two classes"):
        retrieval_scores(costs, [0] * 12, higher_is_better=False)
