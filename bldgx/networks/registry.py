"""The one list of networks and their switches. Reading it does not import torch."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec

from bldgx.errors import InputError

_SWITCH = (False, True)
_OURS, _GRAPHS = "bldgx.networks.architectures", "bldgx.networks.onnx.networks"
_ENTRY_POINTS = "bldgx.architectures"
# In prediction, a distance head raises the edge logit to SLOPE * (MIDDLE - distance logit), but
# not above the building logit. Markers then keep clear of each building's border.
DISTANCE_SLOPE, DISTANCE_MIDDLE = 2.5, -0.2


@dataclass(frozen=True)
class Architecture:
    """``network`` is ``module:class``; ``options`` lists the values that each switch may take.

    ``attention_stride`` is the side in pixels of the cells that all attend to each other.
    ``needs_eight_bits`` marks a network that loses buildings if its weights are cut to seven.
    ``screen_level`` is the probability byte up to which its coarse pass shows open land.
    ``judges_houses`` marks one that parts small houses well enough to choose its pixel size.
    """

    network: str
    options: Mapping[str, Sequence[int | str]] = field(default_factory=dict)
    attention_stride: int | None = None
    needs_eight_bits: bool = False
    screen_level: int | None = None
    judges_houses: bool = False

    @property
    def graph_module(self) -> str | None:
        """The module that builds its ONNX graph without torch, if it has one."""
        package, _, name = self.network.partition(":")[0].rpartition(".")
        return f"{_GRAPHS}.{name}" if package == _OURS and find_spec(f"{_GRAPHS}.{name}") else None


ARCHITECTURES = {
    "dino-hybrid": Architecture(
        f"{_OURS}.dino_hybrid:DinoHybrid",
        {
            "layers": range(1, 13),
            "frozen_layers": range(13),
            "full_layers": range(13),
            "distance": _SWITCH,
        },
        attention_stride=16,
        screen_level=2,
        judges_houses=True,
    ),
    "resnet-fpn": Architecture(
        f"{_OURS}.resnet_fpn:ResnetFpn", {"distance": _SWITCH}, judges_houses=True
    ),
    "hcrb-msan": Architecture(
        f"{_OURS}.hcrb_msan:HcrbMsan",
        {
            "groups": (1, 2, 4, 8, 16),
            "horizontal": _SWITCH,
            "attention": _SWITCH,
            "stepwise": _SWITCH,
        },
        needs_eight_bits=True,
    ),
    "ha-unet": Architecture(
        f"{_OURS}.ha_unet:HaUnet", {"sides": range(1, 5), "attention": _SWITCH}
    ),
    "snlrux": Architecture(
        f"{_OURS}.snlrux:Snlrux",
        {
            "encoder": ("resnet18", "resnet50", "resnext101"),
            "cascade": _SWITCH,
            "non_local": _SWITCH,
            "residual": _SWITCH,
            "multiscale": ("concatenate", "add", "average", "none"),
        },
    ),
    "msfof-net": Architecture(
        f"{_OURS}.msfof_net:MsfofNet",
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
        f"{_OURS}.lrad_net:LradNet",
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


def all_architectures() -> dict[str, Architecture]:
    """Ours, and those that installed packages offer as entry points. Nothing is imported."""
    from importlib.metadata import entry_points

    added = {point.name: Architecture(point.value) for point in entry_points(group=_ENTRY_POINTS)}
    return ARCHITECTURES | added | ARCHITECTURES


def find_architecture(name: str) -> Architecture:
    known = ARCHITECTURES if name in ARCHITECTURES else all_architectures()
    if name not in known:
        raise InputError(
            f"{name!r} is not an architecture; choose from {', '.join(known)}, or install the "
            "package that adds it."
        )
    return known[name]


def check_architecture(name: str, options: Mapping[str, object]) -> None:
    known = find_architecture(name).options
    for key, value in options.items():
        if key not in known:
            raise InputError(f"{name} has no option {key!r}; it has {', '.join(known) or 'none'}.")
        if type(value) is not type(known[key][0]) or value not in known[key]:
            choices = ", ".join(json.dumps(choice) for choice in known[key])
            raise InputError(f"The option {key} of {name} must be one of {choices}, not {value!r}.")
