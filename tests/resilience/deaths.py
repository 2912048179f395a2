"""Workers that die as the system's out-of-memory killer would end them."""

import psutil
from distributed import WorkerPlugin


class Dies(WorkerPlugin):
    """Kills its own worker when a task with one of these words in its key starts."""

    name = "dies"

    def __init__(self, words, graves, most):
        self.words, self.graves, self.most = words, graves, most

    def transition(self, key, start, finish, **_):
        if finish == "executing" and any(word in str(key) for word in self.words):
            for number in range(self.most):
                try:
                    (self.graves / f"grave-{number}").touch(exist_ok=False)
                except FileExistsError:
                    continue
                psutil.Process().kill()
