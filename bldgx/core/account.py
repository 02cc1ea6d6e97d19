"""What a command took each of its inputs for, and what it left out."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal

Kind = Literal["imagery", "probabilities", "mask", "polygons"]
GuideKind = Literal["dots", "addresses", "parcels", "footprints"]


def listed_counts(counts: dict[str, int]) -> str:
    """Return words such as "1 point, 3 open lines"."""
    plurals = ("polygons", "points", "open lines", "dots", "parcels", "footprints")
    singular = {"addresses": "address"} | {plural: plural[:-1] for plural in plurals}
    return ", ".join(
        f"{count:,} {singular.get(what, what) if count == 1 else what}"
        for what, count in counts.items()
    )


@dataclass(frozen=True, kw_only=True)
class InputAccount:
    """How one input was read. A field that does not apply to its ``kind`` is None or empty.

    Args:
        role: What the input was given as, such as ``scene``, ``before`` or ``truth``.
        name: Its file, or the first of its files.
        kind: What it was taken for.
        layer: The layer that was read.
        features: The buildings that were read.
        skipped: The number of features that were left out, for each reason.
        id_field: The field that gave ``register_id`` or ``guide_id``.
        sheets: The number of rasters that were used.
        hidden: The sheets that lie mostly under others.
        left_out: The files that were found among the sheets and not used.
        imagery_share: The share of the area that had imagery.
        values: Which of a mask's values were taken as building, or how a guide or a cloud was.
        summary: All of this as one line of text.
    """

    role: str
    name: str
    kind: Literal[Kind, GuideKind, "heights", "point cloud"]
    layer: str | None = None
    features: int | None = None
    skipped: dict[str, int] = field(default_factory=dict)
    id_field: str | None = None
    sheets: int | None = None
    hidden: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    imagery_share: float | None = None
    values: str | None = None
    summary: str = ""

    def __post_init__(self) -> None:
        skipped = listed_counts(self.skipped)
        parts = (
            self.kind if self.features is None else listed_counts({self.kind: self.features}),
            self.layer and f"from the layer {self.layer}",
            skipped and f"skipped {skipped}",
            self.id_field and f"ids from {self.id_field}",
            self.sheets not in (None, 1) and f"{self.sheets:,} files",
            self.hidden and f"{len(self.hidden):,} mostly hidden",
            self.left_out and f"{len(self.left_out):,} left out",
            self.imagery_share is not None and f"data in {self.imagery_share:.0%} of the area",
            self.values,
        )
        text = "; ".join(part for part in parts if isinstance(part, str) and part)
        object.__setattr__(self, "summary", f"{self.role}: {self.name}: {text}")

    def __add__(self, other: "InputAccount") -> "InputAccount":
        """One account for two files with the same role, such as those of a folder."""
        counted = self.features is not None or other.features is not None
        return replace(
            self,
            features=(self.features or 0) + (other.features or 0) if counted else None,
            skipped=dict(Counter(self.skipped) + Counter(other.skipped)),
            sheets=(self.sheets or 1) + (other.sheets or 1),
            hidden=self.hidden + other.hidden,
            left_out=self.left_out + other.left_out,
            imagery_share=None,
        )
