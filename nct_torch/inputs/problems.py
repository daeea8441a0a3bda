"""The faults of one input, gathered so that a single message lists them all."""

from types import TracebackType

from nct_torch.errors import InputError


class _Several(InputError):
    messages: list[str]


class Problems:
    """`with problems:` notes an `InputError` raised in its block, and goes on after the block."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        if not isinstance(error, InputError):
            return False
        for message in error.messages if isinstance(error, _Several) else [str(error)]:
            self.add(message)
        return True

    def __bool__(self) -> bool:
        return bool(self.messages)

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    def refuse(self) -> None:
        """Raise one error for all that was noted, if anything was."""
        if len(self.messages) == 1:
            raise InputError(self.messages[0])
        if self.messages:
            lines = [f"{number}. {text}" for number, text in enumerate(self.messages, 1)]
            error = _Several("\n".join([f"The input has {len(lines)} problems.", *lines]))
            error.messages = self.messages
            raise error
