"""The command line's parser, as the page docs/commands.md shows it."""

import argparse

from bdsvd_dask import cli


def parser():
    """Return the parser. Descriptions are read as Markdown, and flags' help as reStructuredText."""
    top = cli._parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        example = command.epilog.removeprefix("example:").strip()
        command.description += f" For example:\n\n```sh\n{example}\n```"
        command.epilog = None
        for action in command._actions:
            action.help = action.help and action.help.replace("*", r"\*")
    return top
