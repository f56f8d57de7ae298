"""Settings as a user gives them, in which ``scheme`` may be a name, a generator or a ``Code``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kofn.coding.schemes import CUSTOM
from kofn.errors import InputError
from kofn.pipeline.model.arguments import whole
from kofn.pipeline.model.code import Code, sketch
from kofn.pipeline.model.generators import as_generator
from kofn.pipeline.model.settings import MOST_WORKERS, Settings, workers_to_hide


def settings_for(
    given: Mapping[str, Any], usual_workers: int, parties: Sequence[int] | None = None
) -> Settings:
    """Check a user's settings, whose ``scheme`` is a name, a generator or a ``Code``. None is a default.

    ``parties`` are those of a stack's workers. Without a stack, there can be as many workers as hiding needs.
    """
    given = _spelled_out(given)
    if given.get("workers") is None:
        needed = workers_to_hide(given) if given.get("hide") and parties is None else 0
        given["workers"] = max(usual_workers, min(needed, MOST_WORKERS))
    settings = Settings.of(**given, parties=parties)
    if settings.generator is not None:
        sketch(settings)  # A generator that cannot decode at all is refused before the matrix is read.
    return settings


def require_same(settings: Settings, code: Code, given: Mapping[str, Any], matrix: str) -> None:
    """Refuse a user's settings unless they are those of a stored ``matrix``, and any generator is its own."""
    given = _spelled_out(given)
    if (G := given.pop("generator", None)) is not None:
        if not np.array_equal(G, code.generator):
            raise InputError(
                f"{matrix} was encoded with another generator; leave scheme out, or encode the matrix again"
            )
        given["scheme"] = None
    settings.require_same(given, matrix)


def _spelled_out(given: Mapping[str, Any]) -> dict[str, Any]:
    """Replace a ``scheme`` that is a generator or a ``Code`` by the settings that follow from it."""
    scheme = given.get("scheme")
    if scheme is None or isinstance(scheme, str):
        return dict(given)
    implied: dict[str, Any]
    if not isinstance(scheme, Code):
        G = as_generator(scheme)
        (n, k), implied = G.shape, {"scheme": CUSTOM, "generator": G}
        s, what = n - k, f"a {n} × {k} generator"
    elif scheme.parties:
        raise InputError("a hidden matrix's code cannot be used again: leave out scheme, and give hide")
    elif scheme.masks:
        raise InputError("a code with masks cannot be used again: give scheme by its name, with privacy")
    else:
        n, s, what = scheme.workers, scheme.stragglers, "this code"
        implied = {"scheme": scheme.scheme}
        implied |= {} if scheme.hedged else {"generator": as_generator(scheme.generator)}
        implied |= {"exact": True} if scheme.exact else {}
    for setting, value in (("workers", n), ("stragglers", s)):
        if given.get(setting) is not None and whole(setting, given[setting], 0) != value:
            raise InputError(
                f"{what} is for {n} workers and {s} stragglers, not {setting} = {given[setting]}: "
                f"leave {setting} out, or give another code"
            )
    return {**given, **implied, "workers": n, "stragglers": s}
