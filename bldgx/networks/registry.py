"""The one list of networks and their switches. Reading it does not import torch."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bldgx.errors import InputError

_SWITCH = (False, True)
# In prediction, a distance head raises the edge logit to SLOPE * (MIDDLE - distance logit), but
# not above the building logit. Markers then keep clear of each building's border.
DISTANCE_SLOPE, DISTANCE_MIDDLE = 2.5, -0.2


@dataclass(frozen=True)
class Architecture:
    """``network`` is ``module:class``; ``options`` lists the values that each switch may take.

    ``attention_stride`` is the side in pixels of the cells that all attend to each other.
    """

    network: str
    options: Mapping[str, Sequence[int | str]] = field(default_factory=dict)
    attention_stride: int | None = None


ARCHITECTURES = {
    "dino-hybrid": Architecture(
        "dino_hybrid:DinoHybrid",
        {
            "layers": range(1, 13),
            "frozen_layers": range(13),
            "full_layers": range(13),
            "distance": _SWITCH,
        },
        attention_stride=16,
    ),
    "resnet-fpn": Architecture("resnet_fpn:ResnetFpn", {"distance": _SWITCH}),
    "hcrb-msan": Architecture(
        "hcrb_msan:HcrbMsan",
        {
            "groups": (1, 2, 4, 8, 16),
            "horizontal": _SWITCH,
            "attention": _SWITCH,
            "stepwise": _SWITCH,
        },
    ),
    "ha-unet": Architecture("ha_unet:HaUnet", {"sides": range(1, 5), "attention": _SWITCH}),
    "snlrux": Architecture(
        "snlrux:Snlrux",
        {
            "encoder": ("resnet18", "resnet50", "resnext101"),
            "cascade": _SWITCH,
            "non_local": _SWITCH,
            "residual": _SWITCH,
            "multiscale": ("concatenate", "add", "average", "none"),
        },
    ),
    "msfof-net": Architecture(
        "msfof_net:MsfofNet",
        {
            "context": _SWITCH,
            "attention": _SWITCH,
            "rates": ("2,3,6", "2,4,8", "3,6,8", "3,4,8"),
            "pooling": ("average", "max"),
            "vectors": range(20, 101, 10),
            "ndvi": _SWITCH,
        },
    ),
    "lrad-net": Architecture(
        "lrad_net:LradNet",
        {
            "separable": _SWITCH,
            "excitation": _SWITCH,
            "light_decoder": _SWITCH,
            "rates": ("6,12,18", "6,12,18,24", "6,10,14,18"),
        },
    ),
}


def attention_groups(layers: int, full_layers: int) -> dict[bool, range]:
    """The layers of ``dino-hybrid`` in which a token attends to only a quarter of the others.

    Under False are those that take a quadrant, and under True those that take every second row
    and column. There may be none of either.
    """
    middle = (layers + full_layers) // 2
    parts = {False: range(full_layers, middle), True: range(middle, layers)}
    return {interleaved: part for interleaved, part in parts.items() if part}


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
            choices = ", ".join(json.dumps(choice) for choice in known[key])
            raise InputError(f"The option {key} of {name} must be one of {choices}, not {value!r}.")
