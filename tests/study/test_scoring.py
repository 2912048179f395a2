import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bdsvd_dask.study import measures, strays

TRUTH = [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("labels", "expected", "stray"),
    [
        ("bbaacc", (1, 1, 0), 0),  # right: TP 3, FP 0
        ("aaaaaa", (0, 1, 0), 4 / 6),  # nothing found: TP 0, FP 0
        ("abcdef", (1, 0, 3 / 6), 0),  # shattered: TP 3, FP 3
        ("aaaabb", (1 / 3, 1, 0), 2 / 6),  # two merged: TP 1, FP 0
        ("abccdd", (1, 2 / 3, 1 / 4), 0),  # one split: TP 3, FP 1
        ("aaabcc", (1 / 3, 2 / 3, 1 / 2), 1 / 6),  # one variable misplaced: TP 1, FP 1
        ("ababab", (0, 0, 1), 4 / 6),  # all split and all mixed: TP 0, FP 3
    ],
)
def test_worked_cases(labels, expected, stray):
    assert measures(TRUTH, list(labels)) == pytest.approx(expected)
    assert strays(TRUTH, list(labels)) == pytest.approx(stray)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(-1, 6)), min_size=1, max_size=12))
def test_the_measures_count_what_their_definitions_say(pairs):
    truth, labels = np.transpose(pairs)
    blocks = [truth == block for block in set(truth)]
    apart = [set(labels[inside]).isdisjoint(labels[~inside]) for inside in blocks]
    whole = [len(set(labels[inside])) == 1 for inside in blocks]
    assert measures(truth, labels)[:2] == pytest.approx((np.mean(apart), np.mean(whole)))


@pytest.mark.parametrize("function", [measures, strays])
def test_labels_of_another_length_are_refused(function):
    with pytest.raises(ValueError, match="one label for each variable"):
        function(TRUTH, [0, 1])
