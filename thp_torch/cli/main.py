"""The `thp-torch` command. Nothing heavy is imported until a command runs, so --help is quick."""

import argparse
import atexit
import gc
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from thp_torch import __version__
from thp_torch.cli import benchmark, design, reproduce, simulate, train
from thp_torch.support.memory import explaining_memory

COMMANDS = {"design": design, "train": train, "benchmark": benchmark, "simulate": simulate, "reproduce": reproduce}
INTERRUPTED = 130
SMALLER_JOB = "Use fewer samples or subcarriers."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A mistake in the input ends in a message and a non-zero status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may not exist in the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="thp-torch",
        description="Tomlinson-Harashima precoding with hybrid beamforming, exact and learned.",
        epilog="Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in COMMANDS.items():
        summary, _, examples = str(module.__doc__).partition("\n\n")
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command._negative_number_matcher = re.compile(r"-\.?\d")  # or argparse takes -10,-5,0 for a flag
        module.add_arguments(command)
    options = parser.parse_args(arguments)
    if arguments is None:  # the process ends with the command, and would take seconds to collect the compiler's objects
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), explaining_memory("The command", SMALLER_JOB):
            warnings.showwarning = _show_warning
            COMMANDS[options.command].run(options)
    except (ValueError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError) as error:
        print(f"thp-torch: error: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"thp-torch: {str(interrupt) or 'interrupted.'}", file=sys.stderr)
        return INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"thp-torch: warning: {message}", file=sys.stderr)
