"""The cluster, the encoding settings and the reading options that a command's flags ask for."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import kofn
from kofn import Cluster, InputError
from kofn.cli.parser import READING, SETTINGS
from kofn.cli.progress import StagesOnly, shown


def store_of(arguments: Namespace) -> Path:
    if arguments.profile or arguments.region:
        raise InputError("--profile and --region go with --stack NAME")
    return Path(arguments.store).expanduser() if arguments.store else kofn.default_store()


@contextmanager
def connect(arguments: Namespace, *, shows_workers: bool = True) -> Iterator[Cluster]:
    """The cluster, with its stages and perhaps each product's workers shown on standard error."""
    typing = "-" in vars(arguments).values() and sys.stdin.isatty()
    with shown(live=not typing) as view:
        progress = view if shows_workers else StagesOnly(view)
        if arguments.stack is None:
            cluster = kofn.local(store_of(arguments), progress=progress)
        else:
            cluster = kofn.aws(
                arguments.stack, profile=arguments.profile, region=arguments.region, progress=progress
            )
        with cluster:
            yield cluster


def advised(arguments: Namespace, *words: str) -> str:
    """Another command for the same store or stack, to quote in a message."""
    given = {f"--{name}": getattr(arguments, name) for name in ("store", "stack", "profile", "region")}
    flags = [word for flag, value in given.items() if value for word in (flag, str(value))]
    return f"`{shlex.join(['kofn', *words, *flags])}`"


def settings_of(arguments: Namespace) -> dict[str, Any]:
    """The encoding settings that were given, with the name and the product if the command takes them."""
    names = (*SETTINGS, "name", "product")
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def options_of(arguments: Namespace, prefix: str = "") -> dict[str, Any]:
    """The reading options that were given, for the matrix or with the prefix "vector_"."""
    return {name: value for name in READING if (value := getattr(arguments, prefix + name)) is not None}


def pca_options(arguments: Namespace) -> dict[str, Any]:
    """The options of a PCA that were given, by their names in an execution's input."""
    names = ("k", "max_value", "columns", "top_columns", "variable_genes", "batch_key", "most_passes")
    given = {name: getattr(arguments, name, None) for name in names} | {
        "seed": getattr(arguments, "start", None)
    }
    given |= {"scale": arguments.scale, "center": not getattr(arguments, "no_center", False)}
    return {name: value for name, value in given.items() if value is not None}
