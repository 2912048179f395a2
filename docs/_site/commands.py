"""The command line's parser, as the page docs/commands.md shows it."""

import argparse

from bdsvd_dask import cli


def parser():
    """Return the parser with its plain help texts turned into reStructuredText."""
    top = cli._parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        command.description += "\n\n" + command.epilog.replace("example:", "For example::\n")
        command.epilog = None
        for action in command._actions:
            action.help = action.help and action.help.replace("*", r"\*")
    return top
