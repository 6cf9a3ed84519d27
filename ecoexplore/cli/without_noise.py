"""The option --without-noise, which every command with a MODEL has in place of `model.without_noise()`."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

OPTION = "--without-noise"
_PARAMETER = inspect.Parameter(
    "without_noise",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option(OPTION, help="Leave out the model's noise, if it has any.")],
)
_is_given = contextvars.ContextVar("without_noise", default=False)


def is_without_noise() -> bool:
    """Return whether the running command was given the option."""
    return _is_given.get()


def offering_without_noise(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with that further option, if it takes a model whose values can be set."""
    signature = inspect.signature(command)
    if "set_options" not in signature.parameters:
        return command

    @functools.wraps(command)
    def with_option(*, without_noise: bool, **arguments: Any) -> None:
        token = _is_given.set(without_noise)
        try:
            command(**arguments)
        finally:
            _is_given.reset(token)

    wrapper: Any = with_option
    wrapper.__signature__ = signature.replace(parameters=[*signature.parameters.values(), _PARAMETER])
    wrapper.__annotations__ = command.__annotations__ | {_PARAMETER.name: _PARAMETER.annotation}
    return with_option


def in_command_words(message: str) -> str:
    """Return a message whose advice on noise names the option and the command, and not Python's functions."""
    if "`model.without_noise()`" not in message:
        return message
    return message.replace("`model.without_noise()`", OPTION).replace("`extinction_risk`", "`risk`")
