"""The text of an error or a warning, in parts that the command line and the page can word for themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import WarningMessage


class Message(str):
    """A cause and then a remedy. It is a string, so it goes into any exception or warning.

    Attributes:
        cause: what is wrong, in words that hold for every caller.
        field: the setting that it is about, or the name of a failed solve's status.
        remedy: advice that names an argument or a flag, which another front end must replace.
    """

    cause: str
    field: str
    remedy: str

    def __new__(cls, cause: str, field: str = "", remedy: str = "") -> "Message":
        message = super().__new__(cls, f"{cause} {remedy}" if remedy else cause)
        message.cause, message.field, message.remedy = cause, field, remedy
        return message

    def after(self, opening: str) -> "Message":
        return Message(opening + self.cause, self.field, self.remedy)


def message_of(error: object) -> Message:
    """That of an exception or a warning. Plain text is all cause."""
    given = error.args[0] if isinstance(error, BaseException) and error.args else error
    return given if isinstance(given, Message) else Message(str(error))


def messages_in(caught: list[WarningMessage]) -> list[Message]:
    """Those of the recorded warnings that are meant for the user."""
    return [message_of(own.message) for own in caught if own.category is UserWarning]


@contextmanager
def about(field: str) -> Iterator[None]:
    """Bad input that names no field of its own is about this one."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        if message_of(error).field:
            raise
        raise ValueError(Message(str(error), field)) from None
