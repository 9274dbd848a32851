"""The ways of passing arguments that earlier releases took, which `released_paths` gives back."""

import functools
import inspect
from collections.abc import Callable
from operator import attrgetter
from typing import Any

ARGUMENTS = {
    "contest": "evaluation",
    "entrants": "models",
    "notes": "caveats",
    "pen": "style",
    "pens": "styles",
}
"""A released name of an argument or a field, and today's."""


def also_by_position(function: Callable[..., None]) -> Callable[..., None]:
    """Let surplus positional arguments fill the keyword-only parameters, in their order."""
    parameters = inspect.signature(function).parameters
    keywords = [name for name, one in parameters.items() if one.kind is one.KEYWORD_ONLY]
    count = len(parameters) - len(keywords)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> None:
        if len(arguments) > len(parameters):
            return function(*arguments, **options)  # Python's own error says what is wrong.
        surplus = dict(zip(keywords, arguments[count:], strict=False))
        return function(*arguments[:count], **surplus, **options)

    return call


def also_by_released_names(function: Any) -> Any:
    """Let a function or a class take the old names of its arguments, and read those of fields."""
    if isinstance(function, type):
        for old, new in ARGUMENTS.items():
            if new in inspect.get_annotations(function):
                setattr(function, old, property(attrgetter(new)))
        function.__init__ = also_by_released_names(function.__init__)  # type: ignore[misc]
        return function

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return function(*arguments, **{ARGUMENTS.get(key, key): options[key] for key in options})

    call.released_names = ARGUMENTS  # type: ignore[attr-defined]
    return call
