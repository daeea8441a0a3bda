"""Collect the problems of one input, so that a single error message can list them all."""

from types import TracebackType

from nct_torch.errors import InputError


class _SeveralProblems(InputError):
    messages: list[str]


class Problems:
    """A context manager that records an `InputError` from its block and lets the program go on."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        if not isinstance(error, InputError):
            return False
        for message in error.messages if isinstance(error, _SeveralProblems) else [str(error)]:
            self.add(message)
        return True

    def __bool__(self) -> bool:
        return bool(self.messages)

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    def refuse(self) -> None:
        """Raise one `InputError` that lists the recorded problems, if there are any."""
        if len(self.messages) == 1:
            raise InputError(self.messages[0])
        if self.messages:
            lines = [f"{number}. {text}" for number, text in enumerate(self.messages, 1)]
            error = _SeveralProblems("\n".join([f"The input has {len(lines)} problems.", *lines]))
            error.messages = self.messages
            raise error
