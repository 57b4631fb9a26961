"""The two ways in which a call can fail."""


class ModelError(ValueError):
    """Bad input, or a model that R refuses."""


class RUnavailable(RuntimeError):
    """R is absent, crashed, or ran out of time or memory."""


class SetupError(RUnavailable):
    """R cannot be started, and a command would mend that."""

    def __init__(self, problem: str, remedy: str) -> None:
        super().__init__(problem, remedy)
        self.problem = problem
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.problem}. To mend it, run: {self.remedy}"
