"""Parses the command line, and turns every failure into a message and an exit status."""

import argparse
import inspect
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from .. import plugins, progress
from ..errors import HptqError, HptqWarning, suggestion
from . import compile, eval, export, listings, opt, run
from .terminal import console, say

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # as argparse; 128 + SIGINT; 128 + SIGPIPE
_COMMANDS: dict[str, Callable[[Any], None]] = {
    "compile": compile.command,
    "run": run.command,
    "eval": eval.command,
    "export": export.command,
    "opt": opt.command,
    "targets": listings.targets,
    "passes": listings.passes,
    "plugins": listings.plugins_command,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so `--mean -1,0,1` is a value

    def error(self, message: str) -> NoReturn:
        raise HptqError(f"{message}. See `{self.prog} --help`.")


def _add_plugin_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-p",
        "--plugin",
        action="append",
        default=[],
        metavar="MODULE",
        help="load a plugin from a module or a .py file, or turn one off with no:NAME",
    )


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser, and that of each command."""
    parser = _Parser(
        prog="hptq",
        description="Compile a trained model to integer-only code for a CPU or a microcontroller.",
    )
    parser.add_argument("--version", action="version", version=f"hptq {version('hptq-tvm')}")
    _add_plugin_flag(parser)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    added = plugins.offers("hptq_commands")
    for name in added.keys() & _COMMANDS:
        raise HptqError(
            f"Plugins 'core' and {added[name].plugin!r} both claim the command {name!r}."
        )
    for name, fill in {**_COMMANDS, **{n: offer.value for n, offer in added.items()}}.items():
        description = inspect.getdoc(fill) or ""
        summary = description.partition("\n")[0].replace("%", "%%")
        command = subparsers.add_parser(name, help=summary, description=description)
        fill(command)
        _add_plugin_flag(command)
    return parser, dict(subparsers.choices)


def _dispatch(words: Sequence[str]) -> None:
    early = _Parser(prog="hptq", add_help=False)
    _add_plugin_flag(early)
    requests, words = early.parse_known_args(words)
    with plugins.using(*requests.plugin):
        parser, commands = build_parser()
        if not words:
            parser.error(f"Give a command: {', '.join(commands)}")
        if words[0] not in commands and not words[0].startswith("-"):
            raise HptqError(f"Unknown command {words[0]!r}. {suggestion(words[0], commands)}")
        arguments, unknown = parser.parse_known_args(words)
        if unknown:
            flags = re.findall(r"--[\w-]+", commands.get(words[0], parser).format_usage())
            raise HptqError(f"Unexpected argument {unknown[0]!r}. {suggestion(unknown[0], flags)}")
        with progress.showing(console(sys.stderr)):
            arguments.run(arguments)
        sys.stdout.flush()


def _show_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    say("warning: ", "bold yellow", message)


def main(words: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", HptqWarning)
            warnings.showwarning = _show_warning
            if words is None:
                # SIGTERM unwinds as Ctrl-C does, which ends children and removes unfinished files.
                signal.signal(signal.SIGTERM, signal.default_int_handler)
            _dispatch(sys.argv[1:] if words is None else words)
        return 0
    except KeyboardInterrupt:
        say("", "", "Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output when it exits, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except HptqError as error:
        problem = str(error)
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
    except MemoryError:
        problem = "Out of memory. Try a smaller input shape, or a machine with more memory."
    say("error: ", "bold red", problem)
    return _BAD_INPUT
