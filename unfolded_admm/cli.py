"""The `unfolded-admm` command."""

import argparse
import importlib
import sys

from unfolded_admm.version import __version__

# Modules are imported on demand, so that `estimate` does not wait for Lightning.
COMMANDS = {
    "train": ("training.command", "train a model on simulated drops"),
    "evaluate": ("evaluation.command", "measure estimators and draw the figures"),
    "estimate": ("commands.estimate", "run an estimator on a capture file"),
    "simulate": ("commands.simulate", "write a sample capture file"),
}


def main(argv: list[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(
        prog="unfolded-admm", epilog="Run unfolded-admm COMMAND --help for a command's options."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    module, _ = COMMANDS[parser.parse_args(argv[:1]).command]
    try:
        importlib.import_module(f"unfolded_admm.{module}").main(argv[1:])
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except FileNotFoundError as error:  # PyTorch looks for that folder as it is imported
        if "temporary directory" not in str(error):
            raise
        parser.exit(2, "error: No temporary folder has room. Free some space, or set TMPDIR.\n")
