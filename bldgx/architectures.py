"""The one list of networks and their switches. Reading it does not import torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bldgx.errors import InputError

_SWITCH = (False, True)


@dataclass(frozen=True)
class Architecture:
    """``network`` is ``module:class``; ``options`` lists the values that each switch may take."""

    network: str
    options: Mapping[str, Sequence[int]] = field(default_factory=dict)


ARCHITECTURES = {
    "dino-hybrid": Architecture(
        "dino_hybrid:DinoHybrid", {"layers": range(1, 13), "frozen_layers": range(13)}
    ),
    "resnet-fpn": Architecture("resnet_fpn:ResnetFpn"),
    "hcrb-msan": Architecture(
        "hcrb_msan:HcrbMsan",
        {
            "groups": (1, 2, 4, 8, 16),
            "horizontal": _SWITCH,
            "attention": _SWITCH,
            "stepwise": _SWITCH,
        },
    ),
}


def check_architecture(name: str, options: Mapping[str, object]) -> None:
    if name not in ARCHITECTURES:
        raise InputError(
            f"{name!r} is not an architecture; choose from {', '.join(ARCHITECTURES)}."
        )
    known = ARCHITECTURES[name].options
    for key, value in options.items():
        if key not in known:
            raise InputError(f"{name} has no option {key!r}; it has {', '.join(known) or 'none'}.")
        if type(value) is not type(known[key][0]) or value not in known[key]:
            choices = ", ".join(str(choice).lower() for choice in known[key])
            raise InputError(f"The option {key} of {name} must be one of {choices}, not {value!r}.")
