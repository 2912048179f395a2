"""Workers that die as the system's out-of-memory killer would end them."""

import numpy as np
import pandas as pd
import psutil
from distributed import WorkerPlugin


def assert_same_answer(result, expected):
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    if expected.hierarchy is not None:
        trees = result.hierarchy.to_linkage(), expected.hierarchy.to_linkage()
        np.testing.assert_allclose(*trees, rtol=0, atol=1e-6)


class Dies(WorkerPlugin):
    """Kills its own worker when a task with this word in its key starts, until it is spared."""

    name = "dies"

    def __init__(self, word, graves, most):
        self.word, self.graves, self.most = word, graves, most

    def transition(self, key, start, finish, **_):
        is_due = finish == "executing" and self.word in str(key)
        if is_due and not (self.graves / "spared").exists():
            for number in range(self.most):
                try:
                    (self.graves / f"grave-{number}").touch(exist_ok=False)
                except FileExistsError:
                    continue
                psutil.Process().kill()
