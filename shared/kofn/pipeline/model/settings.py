"""What a user chooses about an encoding, checked once."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding.schemes import CUSTOM, SCHEMES
from kofn.errors import InputError
from kofn.pipeline.model.arguments import number, one_of, whole, yes_or_no
from kofn.pipeline.model.parties import LEVELS, USUAL_STRAGGLERS, deal, parties_needed
from kofn.pipeline.model.products import ENCODED_FOR, Product
from kofn.storage import keys

T = TypeVar("T")

DEFAULT_WORKERS = 12
DEFAULT_TIMEOUT = 900.0
MOST_WORKERS = 500
MOST_BLOCKS = 1000
SELECTION = ("join", "min_genes", "min_cells", "max_mito", "mito_genes", "variable_genes", "batch_key")
"""The settings that choose among the rows and the columns of the input."""

# What workers would learn from the rows and columns that are left.
_TELLING = {"values": ("max_mito", "variable_genes"), "all": ("min_genes", "min_cells", "max_mito")}


class Settings(Struct, frozen=True):
    """How to encode a matrix. ``Cluster.encode`` describes the fields."""

    workers: int
    stragglers: int
    name: str | None
    product: str
    scheme: str
    layout: str
    exact: bool
    privacy: float
    colluders: int
    seed: int
    transpose: bool = False
    normalize: float | None = None
    log1p: bool = False
    generator: Array | None = None
    """The user's own, until it has become the code of an encoding."""
    hide: str | None = None
    parties: tuple[int, ...] = ()
    """With ``hide``, the party of each worker."""
    join: str | None = None
    min_genes: int | None = None
    min_cells: int | None = None
    max_mito: float | None = None
    mito_genes: str | None = None
    """Names and patterns, with commas between them."""
    variable_genes: int | None = None
    batch_key: str | None = None

    @classmethod
    def of(
        cls,
        *,
        workers: int,
        stragglers: int | None = None,
        name: str | None = None,
        product: str | None = None,
        scheme: str | None = None,
        layout: str = "auto",
        exact: bool = False,
        privacy: float = 0.0,
        colluders: int = 1,
        seed: int | None = None,
        transpose: bool = False,
        normalize: float | None = None,
        log1p: bool = False,
        generator: Array | None = None,
        hide: str | None = None,
        parties: Sequence[int] | None = None,
        **selection: Any,
    ) -> Self:
        """Check the settings.

        ``parties`` are a stack's, and None where workers can be dealt at will. ``selection`` has those of
        ``SELECTION``.
        """
        n = whole("workers", workers, 1)
        if n > MOST_WORKERS:
            raise InputError(f"workers must be at most {MOST_WORKERS}, not {n}")
        exact = yes_or_no("exact", exact)
        if normalize is not None and not number("normalize", normalize):
            raise InputError("normalize is the sum that each row is to have, so it must be above 0")
        density = number("privacy", privacy, 1)
        colluders = whole("colluders", colluders, 1)
        masks = colluders if density else 0
        if colluders > 1 and not (density or hide):
            raise InputError(
                f"colluders={colluders} protects nothing without privacy or hide: add privacy=1, or hide='x'"
            )
        if hide is not None:
            _require_hideable(one_of("hide", hide, LEVELS), density, scheme)
            scheme, exact, product = "hedged", True, "both" if product is None else product
        scheme = "min-weight" if scheme is None else scheme
        product = Product.ATX if product is None else product
        if generator is None:
            scheme = one_of("scheme", scheme, SCHEMES)
        elif scheme not in SCHEMES or scheme == "hedged":  # Otherwise it keeps the name of its design.
            scheme = CUSTOM
        if generator is not None and density:
            raise InputError(
                "privacy needs a code that kofn designs together with its masks: leave out privacy, or give "
                "scheme by its name"
            )
        if scheme == "hedged" and density:
            raise InputError(
                "the hedged scheme cannot hide the matrix, because its workers hold plain copies of the "
                "columns: use hide in place of privacy, or use the min-weight scheme"
            )
        s = None if stragglers is None else whole("stragglers", stragglers, 0)
        dealt: tuple[int, ...] = ()
        if hide:
            dealt, s = deal(hide, colluders, n, s, parties)
        s = _stragglers(scheme, n, s, masks) if generator is None else _own_stragglers(generator, n, s)
        if product == Product.GRAM:  # It takes both products, unless one pass over the rows can give it.
            product = Product.AX if scheme == "hedged" and not exact else "both"
        return cls(
            workers=n,
            stragglers=s,
            name=None if name is None else keys.checked(name, "matrix"),
            product=one_of("product", product, [*ENCODED_FOR, Product.GRAM]),
            scheme=scheme,
            layout=one_of("layout", layout, ("auto", "contiguous")),
            exact=exact or bool(density),
            privacy=density,
            colluders=colluders,
            seed=0 if seed is None else whole("seed", seed, 0),
            transpose=yes_or_no("transpose", transpose),
            normalize=None if normalize is None else float(normalize),
            log1p=yes_or_no("log1p", log1p),
            generator=generator,
            hide=hide,
            parties=dealt,
            **_checked_selection(selection, hide),
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """The settings that users give as JSON values, by name."""
        return {name: getattr(self, name) for name in ARGUMENTS}

    @property
    def masks(self) -> int:
        return self.colluders if self.privacy else 0

    @property
    def density(self) -> float:
        """The share of all entries that workers get random values for, besides the nonzeros."""
        return 1.0 if self.hide == "all" else self.privacy

    @property
    def hides_values(self) -> bool:
        """Whether the workers get the values under masks, or as Shamir shares."""
        return bool(self.privacy) or self.hide not in (None, "x")

    def visible_nnz(self, shape: tuple[int, int], nnz: int) -> int:
        """Give the number of nonzeros as workers may know it."""
        return shape[0] * shape[1] if self.hide == "all" else nnz

    @property
    def products(self) -> tuple[Product, ...]:
        """The products that the matrix is encoded for. The first is the default."""
        return ENCODED_FOR[self.product]

    @property
    def changes_values(self) -> bool:
        """Whether the values that are stored differ from those of the input."""
        return self.normalize is not None or self.log1p

    @property
    def selects(self) -> bool:
        """Whether some rows, columns or values of the input may be left out."""
        filters = self.min_genes, self.min_cells, self.max_mito, self.variable_genes
        return self.join == "intersection" or any(own is not None for own in filters)

    def as_it_stands(self) -> "Settings":
        """Give these settings without a name, filters or anything that changes the values."""
        unset = dict.fromkeys((*SELECTION, "name", "normalize"))
        return replace(self, **unset, transpose=False, log1p=False)

    def oriented(self, pair: tuple[T, T]) -> tuple[T, T]:
        """Given something of the input's rows and of its columns, give that of the encoded matrix's."""
        return (pair[1], pair[0]) if self.transpose else pair

    def require_same(self, given: Mapping[str, Any], matrix: str) -> None:
        """Refuse settings that a stored matrix cannot honour, rather than ignore them."""
        for setting, value in given.items():
            held = getattr(self, setting)
            if value is not None and value != held:
                raise InputError(
                    f"{matrix} was encoded with {setting} = {held!r}, not {value!r}; "
                    "leave the setting out, or encode the matrix again"
                )


ARGUMENTS = tuple(name for name in Settings.__struct_fields__ if name not in ("generator", "parties"))
"""The names under which users give settings. They give a generator as ``scheme``."""


def workers_to_hide(given: Mapping[str, Any]) -> int:
    """Count the workers that a user's ``hide``, ``colluders`` and ``stragglers`` need."""
    s = given.get("stragglers")
    each = 1 + (USUAL_STRAGGLERS if s is None else whole("stragglers", s, 0))
    return each * parties_needed(given["hide"], whole("colluders", given.get("colluders", 1), 1))


def _checked_selection(given: Mapping[str, Any], hide: str | None) -> dict[str, Any]:
    found = {
        one_of("a setting", name, SELECTION): value for name, value in given.items() if value is not None
    }
    for name, value in found.items():
        if name in _TELLING.get(hide or "", ()):
            fix = "filter the input beforehand"
            if name == "variable_genes":
                fix = "encode all genes, and give kofn.variable_genes(M) to pca as its columns"
            raise InputError(
                f"{name} (--{name.replace('_', '-')}) cannot go with hide={hide!r}, since what it leaves of "
                f"the matrix would tell the workers of its entries: {fix}"
            )
        if name == "join":
            one_of(name, value, ("union", "intersection"))
        elif name == "max_mito":
            found[name] = number("max_mito, a percentage,", value, 100)
        elif name in ("mito_genes", "batch_key"):
            is_list = name == "mito_genes" and isinstance(value, Iterable) and not isinstance(value, str)
            found[name] = ",".join(map(str, value)) if is_list else value
            if not isinstance(found[name], str):
                raise InputError(f"{name} must be a name, not {value!r}")
        else:
            found[name] = whole(name, value, int(name == "variable_genes"))
    for name, other in (("batch_key", "variable_genes"), ("mito_genes", "max_mito")):
        if name in found and other not in found:
            raise InputError(f"{name} has no effect without {other}: add that, or leave it out")
    return found


def _require_hideable(hide: str, density: float, scheme: str | None) -> None:
    if density:
        raise InputError(
            "hide and privacy do not combine: privacy masks coded blocks and shows x, while hide gives "
            "parties shares of x. Leave out privacy, since hide='all' hides all that it does"
        )
    if scheme not in (None, "hedged"):
        raise InputError(
            f"with hide={hide!r}, each party computes a hedged product, so there is no other scheme to "
            "choose: leave out scheme"
        )


def _stragglers(scheme: str, n: int, s: int | None, masks: int) -> int:
    """Give ``s`` or its default, if the scheme has such a code."""
    family = SCHEMES[scheme]
    most = family.most_lost(n)
    s = max(0, min(USUAL_STRAGGLERS, n // 2 - masks, most)) if s is None else s
    if s + masks > most:
        raise _impossible(scheme, n, s, masks)
    if (blocks := family.blocks(n, s + masks)) > MOST_BLOCKS:
        raise InputError(
            f"the {scheme} scheme for {n} workers and {s} stragglers has {blocks:,} blocks, and kofn "
            f"handles {MOST_BLOCKS:,}: choose numbers with a larger common factor"
        )
    return s


def _own_stragglers(G: Array, n: int, s: int | None) -> int:
    """Give ``s``, if that leaves a row of G for each block. The default is the most that do."""
    tasks, odd = divmod(len(G), n)
    if odd:
        raise InputError(f"the generator's {len(G)} rows cannot be dealt evenly to {n} workers")
    most = n - math.ceil(G.shape[1] / tasks)
    if s is not None and s > most:
        raise InputError(
            f"with {s} stragglers among {n} workers, fewer of the generator's rows are left than its "
            f"{G.shape[1]} columns: use at most {most} stragglers"
        )
    return most if s is None else s


def _impossible(scheme: str, n: int, s: int, T: int) -> InputError:
    """Name the nearest settings that work. A mask takes the place of a block, as a straggler does."""
    most_lost = SCHEMES[scheme].most_lost
    most = most_lost(n)
    fixes = []
    if most >= T:
        fixes.append(f"at most {most - T} stragglers")
    if T > 1 and most > s:
        fixes.append(f"at most {most - s} colluders")
    enough = next((m for m in range(n, MOST_WORKERS + 1) if most_lost(m) >= s + T), None)
    fixes.append(f"at least {enough} workers" if enough else "another scheme")
    private = f" and hide the matrix from {T} colluder{'s' if T > 1 else ''}" if T else ""
    return InputError(
        f"{n} workers cannot tolerate {s} stragglers{private} in the {scheme} scheme: "
        f"use {', or '.join(fixes)}"
    )
