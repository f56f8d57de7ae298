"""The commands that multiply."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
from msgspec.structs import asdict

from kofn._types import Array
from kofn.cli import show
from kofn.cli.connect import connect, options_of, settings_of
from kofn.errors import InaccurateProduct, InputError
from kofn.formats.results import require_writable, write_result, write_text
from kofn.pipeline import demo as example

_DEMO_BOUND = 1e-9


def multiply(arguments: Namespace) -> None:
    if arguments.matrix == arguments.vector == "-":
        raise InputError("only one of MATRIX and VECTOR can be standard input")
    if arguments.output:
        require_writable(arguments.output)
    with connect(arguments) as cluster:
        run = cluster.multiply(
            arguments.matrix,
            arguments.vector,
            product=arguments.product,
            slow=dict(arguments.slow),
            fail=arguments.fail,
            corrupt=arguments.corrupt,
            timeout=arguments.timeout,
            matrix_options=options_of(arguments),
            vector_options=options_of(arguments, "vector_"),
            **settings_of(arguments),
        )
    summary, rows = run.report.summary(), show.run_facts(run.report)
    if arguments.output:
        write_result(arguments.output, run.y)
        summary["output"] = str(arguments.output)
        rows.append(("written to", str(arguments.output)))
    if arguments.json:
        show.as_json(summary if arguments.output else summary | {"y": _json_values(run.y)})
    elif not arguments.output:
        write_text(sys.stdout.buffer, run.y)
        sys.stdout.flush()
    show.facts(show.run_heading(run.report), rows, sys.stderr)


def demo(arguments: Namespace) -> None:
    A, x = example.plate()
    with connect(arguments) as cluster:
        drill = example.drill(cluster._default_workers, min(3, cluster._default_workers // 2))
        run = cluster.multiply(A, x, **asdict(drill))
    error = float(np.max(abs(run.y - A.T @ x) / (abs(A).sum(axis=0) * abs(x).max())))
    if not error <= _DEMO_BOUND:
        raise InaccurateProduct(f"the demo's product differs from scipy's by {error:.1e}")
    faults = [f"worker {i} sleeps for {seconds:g} s" for i, seconds in drill.slow.items()]
    faults += [f"worker {i} is killed" for i in drill.fail] + [f"worker {i} lies" for i in drill.corrupt]
    rows = [
        show.matrix_fact(A.shape, A.nnz),
        ("drill", ", ".join(faults) or "none"),
        *show.run_facts(run.report),
        ("scipy", f"agrees: the largest error is {error:.1e} of its entry's scale"),
    ]
    if arguments.json:
        show.as_json(run.report.summary() | {"error_against_scipy": error})
    else:
        show.facts("Computed ATx for the stiffness matrix of a plate", rows)


def _json_values(y: Array) -> Any:
    """Nested lists; JSON has no complex numbers, so those become [real, imaginary] pairs."""
    return (np.stack([y.real, y.imag], axis=-1) if np.iscomplexobj(y) else y).tolist()
