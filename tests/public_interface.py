"""What a program can rely on, as one line for each fact. `record_release` writes them down."""

import argparse
import inspect
import re

import numpy as np

import bdsvd_dask
from bdsvd_dask import cli

#: The other classes are only ever returned.
CONSTRUCTED = ("BDSVD", "Matrix")


def facts():
    for name in bdsvd_dask.__all__:
        yield from _of(name, getattr(bdsvd_dask, name))
    yield from _of_returned_objects()
    yield from _of_commands()


def _of(name, item):
    yield name
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from _of(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        yield from _of_class(name, item)
    if inspect.isfunction(item) or name in CONSTRUCTED:
        yield from _of_arguments(name, item)


def _of_class(name, kind):
    for base in kind.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__name__ in bdsvd_dask.__all__:
            yield f"{name} is a {base.__name__}"
    if hasattr(kind, "_fields"):
        yield f"{name} unpacks to {', '.join(kind._fields)}"
    own = [base for base in kind.__mro__ if base.__module__.startswith("bdsvd_dask")]
    members = {member for base in own for member in vars(base)}
    members |= set(getattr(kind, "__dataclass_fields__", ()))
    for member in sorted(member for member in members if member[0] != "_"):
        yield from _of(f"{name}.{member}", inspect.getattr_static(kind, member, None))


def _of_arguments(name, function):
    required = []
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name[0] == "_" or argument.name == "self":
            continue
        if argument.kind is argument.VAR_KEYWORD:
            listed = re.fullmatch(r"Unpack\[(\w+)\]", str(argument.annotation))
            keys = (
                inspect.unwrap(function).__globals__[listed[1]].__annotations__ if listed else "*"
            )
            yield from (f"{name} takes {key}=" for key in keys)
            continue
        if argument.kind is not argument.KEYWORD_ONLY:
            yield f"{name} takes {argument.name} at position {place}"
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            has_default = argument.default is not argument.empty
            yield f"{name} takes {argument.name}={repr(argument.default) * has_default}"
            required += [argument.name] * (not has_default)
    yield f"{name} needs only ({', '.join(required)})"


def _of_returned_objects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2)).repeat(4, axis=1) + rng.normal(size=(200, 8))
    result, published = bdsvd_dask.bdsvd(X), bdsvd_dask.bdsvd(X, method="published")
    yield from _of_class("Result.tree", type(published.tree))
    yield from _of_class("Result.preprocessing", type(result.preprocessing))
    yield from _of_class("Result.strongest_between", type(result.strongest_between))
    yield from (f"Result.options has {key}" for key in result.options)
    for table in ("to_frame", "module_table"):
        for place, column in enumerate(getattr(result, table)()):
            yield f"Result.{table}() has {column} at position {place}"
    fitted = bdsvd_dask.BDSVD().fit(X)
    yield from (f"BDSVD.{name}" for name in vars(fitted) if name[0] != "_" and name[-1] == "_")


def commands():
    """Return the parser of each subcommand by name."""
    (action,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return action.choices


def _of_commands():
    yield from (f"$ bdsvd {flag}" for a in cli._parser()._actions for flag in a.option_strings)
    for name, parser in commands().items():
        required = [a.option_strings[-1:] or [a.dest] for a in parser._actions if a.required]
        yield f"$ bdsvd {name} needs only ({', '.join(word for (word,) in required)})"
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"$ bdsvd {name} {flag} nargs={action.nargs} default={action.default}"
                yield from (f"$ bdsvd {name} {flag} {choice}" for choice in action.choices or ())
