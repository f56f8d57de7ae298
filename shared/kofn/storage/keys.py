"""The key of every object and folder in a store.

Whatever belongs to worker i has a key that ends in ``/worker-i``, and nothing else does: the stack
grants access by that ending. So it is with ``/party-j`` for the Shamir shares of party j. A key ends in
``/key`` if it is for the decoder alone.
"""

import hashlib
import re
import time
from functools import lru_cache

from kofn._surroundings import SYSTEM_ENTROPY, Entropy
from kofn.errors import InputError

MATRICES = "matrices/"
LABELS = "labels"
MARGINS = "margins"
RUNS = "runs/"
PRESENCE = "replies/presence/"
SHARES = "shares/"
TRANSIENT = (RUNS, "tasks/", SHARES, "results/", "replies/", "parts/", "scratch/", "uploads/")
"""The folders whose objects expire. Stored matrices, codes and users' inputs stay until they are deleted."""
OF_PRODUCTS = ("tasks/", SHARES, "replies/", "parts/", "scratch/", "uploads/")
"""The folders in which a caller's products and unnamed encodings leave objects, each under its id."""
KEPT_DAYS = 7
ID = r"[0-9]{8}-[0-9]{6}-[0-9a-f]{10}"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


def is_name(text: object) -> bool:
    """Whether ``text`` is safe as one component of a key or a path."""
    return isinstance(text, str) and _NAME.fullmatch(text) is not None


def checked(name: str, what: str) -> str:
    """Return ``name`` if it is safe in a key, or raise ``InputError``. ``what`` says what it names."""
    if not is_name(name):
        raise InputError(
            f"{name!r} cannot name a {what}: use 1 to 100 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit"
        )
    return str(name)


def new_id(when: float, entropy: Entropy = SYSTEM_ENTROPY) -> str:
    """An id that is unique, and sorts by the time ``when`` it was made."""
    return _timestamp(when) + entropy.token(4)


def _timestamp(when: float) -> str:
    seconds, fraction = divmod(when, 1)
    return f"{_date_and_time(seconds)}-{int(256 * fraction):02x}"


@lru_cache(1)  # A solver names a thousand products in a second.
def _date_and_time(seconds: float) -> str:
    return time.strftime("%Y%m%d-%H%M%S", time.gmtime(seconds))


def is_expired(name: str, now: float) -> bool:
    """Whether ``name`` is one of kofn's own ids, and so old that nothing can still be working under it."""
    return re.fullmatch(ID, name) is not None and name < _timestamp(now - KEPT_DAYS * 86_400)


def matrix(name: str) -> str:
    return f"{MATRICES}{checked(name, 'matrix')}/"


def manifest(name: str) -> str:
    return f"{matrix(name)}manifest"


def encoding(name: str | None, encoding_id: str) -> str:
    return f"scratch/{encoding_id}/" if name is None else f"{matrix(name)}{encoding_id}/"


def encoding_of(key: str) -> tuple[str | None, str] | None:
    """The name and the id of the encoding that ``key`` belongs to, if it belongs to one."""
    match = re.match(f"(?:scratch|{MATRICES}([^/]+))/({ID})/", key)
    return (match[1], match[2]) if match else None


def code(name: str) -> str:
    return f"codes/{name}"


def owned(folder: str, worker: int) -> str:
    """The key of a worker's own object in ``folder``."""
    return f"{folder}worker-{worker}"


def answer(folder: str, worker: int, round: int) -> str:
    """Where a worker answers its order of this round."""
    return owned(f"{folder}{round}/" if round else folder, worker)


def copy(stripe_folder: str, piece: int, worker: int) -> str:
    """Where format version 2 stored a holder's copy of a piece."""
    return owned(f"{stripe_folder}piece-{piece}/", worker)


def of_party(folder: str, party: int) -> str:
    """The key of the object in ``folder`` that only the workers of one party may read."""
    return f"{folder}party-{party}"


def pieces(folder: str, party: int | None = None) -> str:
    """A stripe of a hedged matrix, or the index of such stripes: for every worker, or for one ``party``."""
    return f"{folder}pieces" if party is None else of_party(folder, party)


def readable_by(worker: int, party: int | None) -> list[str]:
    """The patterns of all the keys that a worker's role may read. ``party`` is its own, if it has one."""
    # Plain pieces hide nothing, and any worker may cover any of them.
    endings = [owned("*/", worker), pieces("*/"), *([] if party is None else [of_party("*/", party)])]
    encodings = [f"{folder}{ending}" for folder in (MATRICES, "scratch/") for ending in endings]
    # Their sums hide nothing either, since the pieces and x give them.
    return [
        *encodings,
        "tasks/*",
        shared_sums("*", "*")[:-1],
        *([] if party is None else [vectors("*", party)]),
    ]


def owner(name: str) -> int | None:
    """The worker whose object has this last component."""
    match = re.fullmatch(r"worker-(0|[1-9][0-9]{0,5})", name)
    return int(match[1]) if match else None


def secret(folder: str) -> str:
    """The key of the object in ``folder`` that only the decoder may read."""
    return f"{folder}key"


def run(job: str, record: str = "") -> str:
    return f"{RUNS}{checked(job, 'run')}/{record}"


def round(job: str, number: int) -> str:
    """The key of the orders that an execution's decoder added in one round."""
    return run(job, f"round-{number}")


def shared(job: str) -> str:
    """The folder that every worker of a job may read."""
    return f"tasks/{job}/"


def spec(job: str) -> str:
    """The key of the job spec."""
    return f"{shared(job)}task"


def vectors(job: str, party: int | None = None) -> str:
    """The key of x or, where that is hidden, of one party's Shamir share of it."""
    return f"{shared(job)}x" if party is None else of_party(f"{SHARES}{job}/", party)


def history(encoding_id: str) -> str:
    """The key of the worker history that executions keep for an encoding. It expires, as workers change."""
    return f"{shared(encoding_id)}standing"


def closed(job: str) -> str:
    return f"{shared(job)}closed"


def results(job: str) -> str:
    """The folder for results whose arrival wakes the decoder."""
    return f"results/{job}/"


def replies(job: str) -> str:
    """The folder for results that a caller collects for itself."""
    return f"replies/{job}/"


def presence(worker: int) -> str:
    """The key at which an EC2 or outside worker shows that it is up."""
    return owned(PRESENCE, worker)


def boot_log(worker: int) -> str:
    """Where cdk/boot.sh leaves the log of a boot that has failed."""
    return owned("replies/boot-log/", worker)


def dead_letters(queue: str) -> str:
    """The name of the queue that takes the orders which a worker's agent never finishes."""
    return f"{queue}-dead"


def tiles(job: str, stripe: int | None = None) -> str:
    """The folder for result tiles: the parts, stripe by stripe, of results too large to hold at once."""
    return f"parts/{job}/" if stripe is None else f"parts/{job}/{stripe}/"


def shared_sums(job: str, number: int | str) -> str:
    """The folder for one sum of each order, in a product of a plain hedged matrix whose workers add them."""
    return f"{tiles(job)}sums/{number}/"


def pca_result(job: str) -> str:
    return run(job, "pca.h5ad")


def passes_of(job: str) -> str:
    """What the ids of all products and encodings start with that an execution's driver makes."""
    return f"pca-{hashlib.sha256(job.encode()).hexdigest()[:16]}-"


def uploads(job: str) -> str:
    return f"uploads/{job}/"


def origin(job: str) -> str:
    """The key at which a caller tells an execution which of its files the matrix came from."""
    return f"{uploads(job)}origin"


def staged(job: str, item: str = "") -> str:
    """The key of an input that one step of an execution has read for the next, or their folder."""
    return f"scratch/inputs-{job}/{item}"
