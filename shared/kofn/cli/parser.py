"""The commands and flags. Nothing heavy is imported, so that ``--help`` is quick."""

import argparse
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from kofn import InputError, __version__

_CODE = ("workers", "stragglers", "scheme", "layout", "exact", "privacy", "hide", "colluders", "seed")
TRANSFORMS = ("transpose", "normalize", "log1p")
FILTERS = ("min_genes", "min_cells", "max_mito", "mito_genes")
SETTINGS = (*_CODE, "shards", "join", *TRANSFORMS, *FILTERS, "variable_genes", "batch_key")
"""The flags that are passed to the library under their own names."""

_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}  # None tells that it was not given.
_RUN = "20260105-093000-5c1e0d77a2"
_MATRIX = "a file or a directory of shards; with --stack, also an S3 URI or prefix"


class _Parser(argparse.ArgumentParser):
    """A parser that raises ``InputError`` at a bad command line, instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse unknown arguments in the command's own parser, which knows the flags that it has."""
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = re.findall(r"--[\w-]+", self.format_usage())
            similar = get_close_matches(unknown[0].partition("=")[0], flags, 1, 0.8)
            hint = f" (did you mean {similar[0]}?)" if similar else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return parsed, unknown


def _workers(text: str) -> list[int]:
    try:
        return [int(worker) for worker in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a worker's number, such as 5") from None


def _delay(text: str) -> tuple[int, float]:
    worker, _, seconds = text.partition(":")
    try:
        return int(worker), float(seconds)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not WORKER:SECONDS, such as 3:20") from None


def _shape(text: str) -> tuple[int, int]:
    if not (sides := re.fullmatch(r"([0-9]+)[x,×]([0-9]+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not ROWSxCOLUMNS, such as 100x80")
    return int(sides[1]), int(sides[2])


def _yes(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is not yes or no")
    return text == "yes"


READING: dict[str, tuple[str, dict[str, Any]]] = {
    "format": (
        "mtx, hb, mat, npy, npz, h5ad, 10x, parquet, petsc, libsvm, metis, dimacs, konect, "
        "adjlist, edges, triplets, table or json",
        {},
    ),
    "variable": ("which variable, layer, archive member or column of values", {"metavar": "NAME"}),
    "base": ("what indices count from", {"type": int, "choices": (0, 1)}),
    "shape": ("where the file does not give it", {"type": _shape, "metavar": "ROWSxCOLUMNS"}),
    "delimiter": ("',', ';', '|', tab or space", {"metavar": "MARK"}),
    "decimal": ("'.' or ','", {"metavar": "MARK"}),
    "skip": ("lines to drop from the top of a table", {"type": int, "metavar": "LINES"}),
    "index_column": ("whether a table's first column is an index", {"type": _yes, "metavar": "yes|no"}),
    "empty": ("the value of an empty cell", {"type": float, "metavar": "VALUE"}),
    "ids": ("whether the entries' ids are names or positions", {"choices": ("labels", "indices")}),
    "symmetric": ("add the reverse of each edge", {"action": argparse.BooleanOptionalAction}),
    "drop": ("rows, columns or types of feature to leave out, as in Length,__*", {"metavar": "NAMES"}),
    "max_bytes": ("how far the file may inflate", {"type": int, "metavar": "BYTES"}),
}
"""The options of ``read_matrix``, each with its help and its form."""


def _add_place(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("where")
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--store", metavar="DIR", help="the local store (default: $KOFN_STORE, or ~/.local/share/kofn)"
    )
    either.add_argument("--stack", metavar="NAME", help="use this deployed stack instead of this machine")
    group.add_argument("--profile", help="the AWS profile, with --stack")
    group.add_argument("--region", help="the AWS region, with --stack")


def _add_settings(command: argparse.ArgumentParser, products: tuple[str, ...]) -> None:
    add = command.add_argument_group("the code").add_argument
    add("--workers", type=int, metavar="N", help="how many workers (default: 12, or all the stack's)")
    add("--stragglers", type=int, metavar="S", help="how many may be lost (default: 3)")
    add("--product", choices=products, help="ATx (default) is the transpose of A times x, and gram is AT(Ax)")
    add(
        "--scheme",
        help="min-weight (default), hedged, cyclic, class-based, scs, rkrp, orthopoly, polynomial, "
        "replication or uncoded; or a file with your own n × k generator, such as G.npy",
    )
    add("--layout", choices=("auto", "contiguous"), help="how columns are dealt into blocks (default: auto)")
    add("--exact", **_SWITCH, help="the same bits whichever workers answer")
    add("--privacy", type=float, metavar="MU", help="the density of the masks; only 1 hides the matrix")
    add("--seed", type=int, help="picks the code's coefficients")
    _add_hiding(command)
    _add_transforms(command, "leave the columns of all but the N most variable genes empty")


def _add_hiding(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("secrets from the workers").add_argument
    add(
        "--hide",
        choices=("x", "values", "all"),
        help="x and y; also the matrix's values; or also its pattern, which makes it dense",
    )
    add(
        "--colluders",
        type=int,
        metavar="T",
        help="how many workers, or parties with --hide, may pool what they see (default: 1)",
    )


def _add_transforms(command: argparse.ArgumentParser, variable_genes: str) -> None:
    add = command.add_argument_group("changes to the input, in this order").add_argument
    add("--transpose", **_SWITCH, help="swap rows and columns; 10x files are genes × cells")
    add("--min-genes", type=int, metavar="N", help="drop the cells (rows) with fewer nonzeros")
    add("--min-cells", type=int, metavar="N", help="drop the genes (columns) with fewer nonzeros")
    add(
        "--max-mito",
        type=float,
        metavar="PERCENT",
        help="drop cells with so many mitochondrial counts or more",
    )
    add("--mito-genes", metavar="NAMES", help="their names or symbols, in either case (default: MT-*)")
    add("--normalize", type=float, metavar="SUM", help="scale each row to this sum")
    add("--log1p", **_SWITCH, help="replace each value v by log(1 + v)")
    add("--variable-genes", type=int, metavar="N", help=variable_genes)
    add(
        "--batch-key",
        metavar="COLUMN",
        help="choose them in each batch of this column of obs, such as sample",
    )


def _add_results(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the result").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help=".h5ad, .npz or .csv")
    add("--plot", type=Path, metavar="FILE.html", help="draw the variances and the first components")


def _add_components(group: Any) -> Any:
    """Add the flags that a PCA's time depends on. Give the group of those that choose its columns."""
    add = group.add_argument
    add("-k", type=int, default=50, help="how many components (default: 50)")
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    add("--max-value", type=float, metavar="LIMIT", help="then clip the values at ± LIMIT, as scanpy does")
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--top-columns", type=int, metavar="N", help="use the N columns of highest variance ÷ mean"
    )
    return either


def _add_pca(pca: argparse.ArgumentParser) -> None:
    pca.add_argument("matrix", metavar="MATRIX", help=f"@NAME, {_MATRIX}. Its rows are the samples")
    _add_results(pca)
    _add_transforms(pca, "use the N most variable genes, as scanpy chooses them")
    add = (components := pca.add_argument_group("the components")).add_argument
    _add_components(components).add_argument(
        "--columns", type=Path, metavar="FILE", help="use these: a label, or an index from 0, on each line"
    )
    add("--no-center", action="store_true", help="leave the means in: a truncated SVD")
    add("--seed", type=int, default=0, dest="start", metavar="SEED", help="picks the first vectors")
    add("--most-passes", type=int, default=500, metavar="N", help="stop there, with a warning (default: 500)")
    add = pca.add_argument_group("the run").add_argument
    add("--workers", type=int, metavar="N", help="default: one for each core, but 3 to 48; on a stack, all")
    add("--name", help="keep the encoded matrix as @NAME")
    add("--detach", action="store_true", help="with --stack, print the run's name and return at once")
    _add_hiding(pca)
    _add_reading(pca, vector=False)


def _add_reading(command: argparse.ArgumentParser, *, vector: bool, joins: bool = True) -> None:
    title = "reading MATRIX"
    if vector:
        title += " (for VECTOR, put vector- before a name, as in --vector-decimal)"
    group = command.add_argument_group(title)
    group.add_argument(
        "--shards",
        choices=("columns", "rows", "entries"),
        help="how a directory's files join: side by side, stacked or added up "
        "(default: rows if they have the same column names, as h5ad samples do; otherwise mostly columns)",
    )
    if joins:
        group.add_argument("--join", choices=("union", "intersection"), help="for samples whose genes differ")
    for name, (meaning, form) in READING.items():
        flag = name.replace("_", "-")
        group.add_argument(f"--{flag}", help=meaning, **form)
        if vector:
            group.add_argument(f"--vector-{flag}", help=argparse.SUPPRESS, **form)


def _add_drill(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("faults to inject (workers count from 0; flags may repeat)").add_argument
    add("--slow", type=_delay, action="append", default=[], metavar="I:SECONDS", help="delay worker I")
    add("--fail", type=_workers, action="extend", default=[], metavar="I", help="kill worker I")
    add("--corrupt", type=_workers, action="extend", default=[], metavar="I", help="make worker I lie")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kofn",
        description="Sparse matrix products that finish when any k of n workers answer.",
        epilog="Start with `kofn demo`. Exit codes: 0 done, 1 the run failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"kofn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, *examples: str, has_place: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="\n  ".join(["examples:", *examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", help="print one JSON value on standard output")
        if has_place:
            _add_place(sub)
        return sub

    command(
        "demo",
        "multiply a generated matrix while workers fail, and check the result",
        "kofn demo",
        "kofn demo --stack Kofn",
    )

    multiply = command(
        "multiply",
        "multiply a matrix by a vector, a batch or a sparse matrix",
        "kofn multiply A.mtx.gz x.txt -o y.npy",
        "kofn multiply A.mtx.gz x.txt --product Ax --fail 0 --slow 4:60",
        "kofn multiply A.mtx B.mtx --sparse --scheme hedged -o C.npz",
        "kofn multiply @bridge x.txt --stack Kofn",
    )
    multiply.add_argument("matrix", metavar="MATRIX", help=f"@NAME, {_MATRIX}")
    multiply.add_argument(
        "vector",
        metavar="VECTOR",
        help="a file with a vector, a batch or, with --sparse, a matrix; - is standard input",
    )
    multiply.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help=".npy, .txt, .csv, .mtx or .mat (default: print y)"
    )
    multiply.add_argument(
        "--sparse",
        action="store_true",
        help="read VECTOR as a matrix and keep the product sparse; -o then takes .npz, .mtx or .mat",
    )
    multiply.add_argument(
        "--labels", action="store_true", help="write each row's label before it, as .csv does anyway for ids"
    )
    multiply.add_argument("--timeout", type=float, default=900, metavar="SECONDS", help="default: 900")
    _add_settings(multiply, ("ATx", "Ax", "gram"))
    _add_drill(multiply)
    _add_reading(multiply, vector=True)

    pca = command(
        "pca",
        "find the principal components of a matrix, and the scores of its rows",
        "kofn pca samples/ -k 50 --min-genes 200 --min-cells 3 --max-mito 5 --normalize 1e4 --log1p \\\n"
        "      --variable-genes 2000 --batch-key sample --scale --max-value 10 -o pca.h5ad",
        "kofn pca tenx_folder/ --transpose --normalize 1e4 --log1p -o pca.npz --plot pca.html",
        "kofn pca @census --columns genes.txt -o pca.h5ad --stack Kofn",
        "kofn pca s3://BUCKET/inputs/cells/ --normalize 1e4 --log1p --stack Kofn --detach",
    )
    _add_pca(pca)

    fetch = command(
        "fetch",
        "wait for a PCA that runs on a stack, and download its result",
        f"kofn fetch {_RUN} -o pca.h5ad --stack Kofn",
    )
    fetch.add_argument(
        "run", metavar="RUN", help="the name that kofn pca --detach printed, or the execution's"
    )
    _add_results(fetch)

    transform = command(
        "transform",
        "give new rows their scores on the components that kofn pca has written",
        "kofn transform pca.h5ad new_cells.h5ad -o new_pca.h5ad",
        has_place=False,
    )
    transform.add_argument("pca", type=Path, metavar="PCA", help="the .h5ad or .npz file of kofn pca")
    transform.add_argument("matrix", metavar="MATRIX", help="a file or a directory of shards")
    transform.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help=".h5ad, .npz or .csv"
    )
    transform.add_argument(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="whether the cells are the columns (default: as in the PCA's input)",
    )
    _add_reading(transform, vector=False, joins=False)

    encode = command(
        "encode",
        "store a coded matrix under a name, to multiply it many times",
        "kofn encode A.mtx.gz --name bridge --workers 30 --stragglers 5",
        "kofn encode cells.h5ad --name cells --scheme hedged --product Ax",
        "kofn encode shards/ --shards rows --name web --stack Kofn",
    )
    encode.add_argument("matrix", metavar="MATRIX", help=_MATRIX)
    encode.add_argument(
        "--name", required=True, help="use the matrix as @NAME; replaces another of that name"
    )
    _add_settings(encode, ("ATx", "Ax", "both", "gram"))
    _add_reading(encode, vector=False)

    plan = command(
        "plan",
        "show the code, the block sizes, the memory and the cost, without running anything",
        "kofn plan A.mtx.gz --workers 30 --stragglers 5",
        "kofn plan A.mtx.gz --scheme G.csv",
        "kofn plan s3://BUCKET/inputs/cells/ --log1p --variable-genes 2000 --scale --stack Kofn",
    )
    plan.add_argument("matrix", metavar="MATRIX", help=_MATRIX)
    _add_settings(plan, ("ATx", "Ax", "both", "gram"))
    _add_components(plan.add_argument_group("the PCA whose time and price it gives"))
    _add_reading(plan, vector=False)

    warm = command(
        "warm", "have every worker load its share of a stored matrix", "kofn warm @web --stack Kofn"
    )
    warm.add_argument("name", metavar="@NAME")
    warm.add_argument("--workers", type=int, metavar="N", help="another number of workers, if it is hedged")

    command("ls", "list the stored matrices", "kofn ls", "kofn ls --stack Kofn --json")
    rm = command("rm", "remove everything of stored matrices", "kofn rm bridge")
    rm.add_argument("names", nargs="+", metavar="NAME")

    status = command("status", "list the latest runs, or show one", "kofn status", f"kofn status {_RUN}")
    status.add_argument("run", nargs="?", metavar="RUN", help="a run's id, or an execution's name")
    cancel = command("cancel", "end a run that is under way", f"kofn cancel {_RUN}")
    cancel.add_argument("run", metavar="RUN", help="a run's id, or an execution's name")
    report = command("report", "draw a run as one HTML page", f"kofn report {_RUN} -o run.html")
    report.add_argument("run", nargs="?", metavar="RUN", help="default: the latest")
    report.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: RUN.html")

    work = command(
        "work",
        "make this machine one of a stack's outside workers, until Ctrl-C",
        "kofn work --stack Kofn --worker 12",
        "kofn work --stack Kofn --worker 12 --role arn:aws:iam::444455556666:role/Kofn-worker-12-eu-west-1",
    )
    work.add_argument(
        "--worker", type=int, required=True, metavar="I", help="its number, after those on Lambda and EC2"
    )
    work.add_argument("--role", metavar="ARN", help="the worker's role, if the stack is in another account")

    doctor = command(
        "doctor",
        "check that this machine or a stack is ready, or that a stored matrix is intact",
        "kofn doctor --stack Kofn",
        "kofn doctor @bridge",
    )
    doctor.add_argument("matrix", nargs="?", metavar="@NAME", help="read every object of this matrix")
    return parser
