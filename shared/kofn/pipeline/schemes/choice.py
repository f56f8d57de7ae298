"""The one place where a scheme's name and a stored format's version choose the code that runs."""

from typing import Any

from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.schemes.coded import CodedScheme
from kofn.pipeline.schemes.hedged import HedgedScheme
from kofn.pipeline.schemes.hidden import HiddenValues, HiddenX
from kofn.pipeline.schemes.older_formats import (
    CodedVersion1,
    CodedVersion2,
    CodedVersion3,
    HedgedVersion2,
    HedgedVersion3,
)
from kofn.pipeline.schemes.scheme import Scheme
from kofn.storage.records import VERSION

_CODED = {1: CodedVersion1, 2: CodedVersion2, 3: CodedVersion3, 4: CodedScheme}
_HEDGED = {2: HedgedVersion2, 3: HedgedVersion3, 4: HedgedScheme}


def scheme_of(code: Code, version: int = VERSION) -> Scheme[Any]:
    """Give the scheme of a code, as it works in this format version."""
    if code.parties:
        return HiddenValues(code) if code.parties.hides_values else HiddenX(code)
    return _HEDGED[version](code) if code.hedged else _CODED[version](code)


def stored_scheme(manifest: Manifest) -> Scheme[Any]:
    """Give the scheme of a stored matrix, adapted to the format that it was stored in."""
    return scheme_of(manifest.encoding.code, manifest.version)


def problem_of(manifest: Manifest, product: Product) -> Problem:
    """Give the size of one of the ``steps`` of a stored matrix."""
    return stored_scheme(manifest).sizing.problem(manifest, product)
