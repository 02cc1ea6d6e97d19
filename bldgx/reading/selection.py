"""The options that say which part of a vector file or of a mask holds the buildings."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bldgx.core.buildings import LAYER
from bldgx.errors import InputError

MaskValue = int | Sequence[int]


@dataclass(frozen=True)
class Selection:
    """One command's ``--layer``, ``--where``, ``--mask-value`` and ``--encoding``.

    Without ``layer``, the ``usual_layer`` is read, or else the only layer of polygons that is not
    one of ``other_layers``. ``layer_option`` is the option by which a user would choose one.
    ``spare_where`` is a condition that was given for another input.

    Each reader notes in ``applied`` the options that it followed, and in ``layers`` the layers
    that it saw, so that an option which fitted no input can be refused. Copies share both.
    """

    layer: str | None = None
    where: str | None = None
    mask_value: tuple[int, ...] | None = None
    encoding: str | None = None
    usual_layer: str = LAYER
    other_layers: tuple[str, ...] = ()
    layer_option: str | None = "--layer"
    spare_where: str | None = None
    applied: set[str] = field(default_factory=set, compare=False)
    layers: list[str] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        try:
            b"?".decode(self.encoding or "ascii", "ignore")
        except LookupError as error:
            raise InputError(
                f"--encoding {self.encoding} is unknown; give a name such as cp1252 or gbk."
            ) from error

    @classmethod
    def of(
        cls,
        layer: str | None,
        where: str | None,
        mask_value: MaskValue | None,
        encoding: str | None = None,
    ) -> "Selection":
        if mask_value is None:
            return cls(layer, where, None, encoding)
        values = tuple(mask_value) if isinstance(mask_value, Sequence) else (mask_value,)
        if not values or not all(hasattr(value, "__index__") for value in values):
            raise InputError("--mask-value takes a whole number, or several, as in 255,0,0.")
        return cls(layer, where, tuple(map(int, values)), encoding)

    @classmethod
    def named(cls, usual_layer: str, encoding: str | None = None) -> "Selection":
        """The selection for an input whose layer no option chooses."""
        return cls(encoding=encoding, usual_layer=usual_layer, layer_option=None)

    @property
    def unfiltered(self) -> "Selection":
        """The selection for an input that ``--where`` is not meant for."""
        return replace(self, where=None, spare_where=self.where)

    def refuse_unused(self) -> None:
        """Call this once every input that the options could apply to has been read."""
        if self.layer is not None and "layer" not in self.applied:
            found, option = ", ".join(dict.fromkeys(self.layers)), self.layer_option
            fix = f"give {option} one of {found}" if found else f"leave {option} out"
            raise InputError(f"No input has a layer named {self.layer}; {fix}.")
        if self.where is not None and "where" not in self.applied:
            raise InputError("--where filters polygons, and that input has none; leave it out.")
        if self.mask_value is not None and "mask_value" not in self.applied:
            raise InputError("--mask-value is for a mask, and no input is one; leave it out.")
