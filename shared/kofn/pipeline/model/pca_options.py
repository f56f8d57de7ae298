"""What a user chooses about a PCA, apart from how its matrix is encoded."""

from typing import Any, Self

from msgspec import Struct

from kofn.errors import InputError
from kofn.pipeline.model.arguments import number, whole, yes_or_no


class PcaOptions(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The field "pca" of an execution's input. ``kofn.pca`` and ``kofn pca --help`` describe the options."""

    k: int = 50
    center: bool = True
    scale: bool = False
    max_value: float | None = None
    columns: list[bool | int | str] | str | None = None
    """A mask, indices or labels, or the URI of a file that has one on each line."""
    top_columns: int | None = None
    variable_genes: int | None = None
    batch_key: str | None = None
    seed: int = 0
    tolerance: float = 2e-5
    most_passes: int = 500

    def checked(self) -> Self:
        """Refuse options that make no sense for any matrix, and give them as Python's own types."""
        choices = {"variable_genes": self.variable_genes, "top_columns": self.top_columns}
        counts: dict[str, Any] = {name: whole(name, it, 1) for name, it in choices.items() if it is not None}
        if len(counts) + (self.columns is not None) > 1:
            raise InputError(
                "variable_genes, top_columns and columns each choose the columns: give one of them"
            )
        if self.batch_key is not None and self.variable_genes is None:
            raise InputError("batch_key says how variable_genes are chosen: add that, or leave it out")
        scale = yes_or_no("scale", self.scale)
        if self.max_value is not None and not (number("max_value", self.max_value) and scale):
            raise InputError(
                "max_value (--max-value) clips scaled values: give one above 0, with scale (--scale)"
            )
        return type(self)(
            k=whole("k", self.k, 1),
            center=yes_or_no("center", self.center),
            scale=scale,
            max_value=None if self.max_value is None else float(self.max_value),
            columns=self.columns,
            batch_key=self.batch_key,
            seed=whole("seed", self.seed, 0),
            tolerance=number("tolerance", self.tolerance, 1),
            most_passes=whole("most_passes", self.most_passes, 1),
            **counts,
        )

    def require_fit(self, rows: int, columns: int, *, is_complex: bool) -> None:
        """Refuse a matrix that has too few rows or chosen columns, or values that cannot be clipped."""
        if is_complex and self.max_value is not None:
            raise InputError(
                "max_value (--max-value) clips real values, and the matrix is complex: leave it out"
            )
        if rows < 2 and self.center:
            raise InputError(
                f"a variance takes at least 2 rows, and the matrix has {rows}; is it transposed?"
            )
        if self.k > (limit := min(rows, columns)):
            raise InputError(
                f"{rows:,} rows and {columns:,} columns have at most {limit:,} components: lower k"
            )

    def encoding_settings(self, given: dict[str, Any]) -> dict[str, Any]:
        """Complete a user's settings for a matrix that is encoded for this PCA."""
        settings = {"scheme": "hedged"} | given | {"product": "gram"}
        # A matrix that is kept needs all its genes, and a hidden one must not show which are chosen.
        if self.variable_genes and not (given.get("name") or given.get("hide") in ("values", "all")):
            settings |= {"variable_genes": self.variable_genes, "batch_key": self.batch_key}
        return settings
