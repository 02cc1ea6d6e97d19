"""Chooses the value of a layer's dimension, such as the year in which its imagery was taken."""

from dataclasses import dataclass

from bldgx.errors import InputError
from bldgx.reading.remote.ogc import Service, listed

# The standards reserve these values, so a server need not list them.
_KEYWORDS = ("default", "current")


@dataclass(frozen=True)
class Dimension:
    """A dimension as the capabilities describe it. ``parameter`` is its name in an address.

    A value may be an interval, which is written as ``start/end/step``.
    """

    parameter: str
    default: str
    values: list[str]

    @property
    def has_intervals(self) -> bool:
        return any("/" in value for value in self.values)

    def chosen(self, service: Service) -> str:
        """Return the value that the address asks for, or else the default.

        A value that is not offered is refused, because many servers would send their default.
        """
        asked = service.own_parameter(self.parameter)
        if not asked:
            return self.default or (self.values[-1].split("/")[0] if self.values else "")
        if asked in (*self.values, self.default) or asked.lower() in _KEYWORDS:
            return asked
        # A year or a day stands for the one full timestamp that begins with it.
        longer = [value for value in self.values if value.startswith((f"{asked}-", f"{asked}T"))]
        if len(longer) == 1 and not self.has_intervals:
            return longer[0]
        same_day = any(asked.startswith((f"{value}-", f"{value}T")) for value in self.values)
        if longer or same_day or self.has_intervals or "/" in asked or not self.values:
            return asked
        raise InputError(
            f"{service.name} has no {self.parameter} {asked} for that layer; give one of "
            f"{listed(self.values)} in the address with {self.parameter}=."
        )

    def warnings(self, service: Service) -> list[str]:
        """Return a warning if there is a choice of values and the address does not make it."""
        is_single = len(set(self.values)) < 2 and not self.has_intervals
        if is_single or service.own_parameter(self.parameter):
            return []
        return [
            f"{service.name} offers that layer for several values of {self.parameter}, and its "
            f"default, {self.chosen(service)}, is used; to choose one of {listed(self.values)}, "
            f"add {self.parameter}=VALUE to the address."
        ]


def dimension_warnings(service: Service, dimensions: list[Dimension]) -> list[str]:
    """Return warnings about dimensions that were not chosen, and about a time that is ignored."""
    warnings = [warning for dimension in dimensions for warning in dimension.warnings(service)]
    names = [dimension.parameter for dimension in dimensions]
    if service.own_parameter("time") and "time" not in map(str.lower, names):
        others = f" Its dimensions are {listed(names)}." if names else ""
        warnings.append(
            f"{service.name} lists no times for that layer, so TIME in the address may have no "
            f"effect.{others}"
        )
    return warnings
