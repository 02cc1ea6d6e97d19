"""Learning from a trained model, which sees the same crops: from its outputs or its features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.errors import InputError
from bldgx.networks.architectures.layers import Pointwise, ShuffleHead
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import load_model
from bldgx.training.recipe import MIMIC_STRIDE, Recipe

_SCALES = (4, 8, 16)
_STORED_FEATURES = "encoder 16"


class FeatureHooks:
    """Keeps what the head reads, and the encoder's last features at each scale."""

    def __init__(self, model: Normalised) -> None:
        self.features: dict[str, Tensor] = {}
        self._side = 0
        model.register_forward_pre_hook(self._begin)
        for name, module in model.network.named_modules():
            if name.startswith("encoder.") or name == "transformer":
                module.register_forward_hook(lambda _, __, output: self._keep("encoder", output))
            elif isinstance(module, ShuffleHead):
                module.register_forward_pre_hook(lambda _, inputs: self._keep("head", inputs[0]))

    def _begin(self, _: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self.features, self._side = {}, inputs[0].shape[1]

    def _keep(self, part: str, features: Tensor) -> None:
        if (scale := self._side / features.shape[-1]) in _SCALES:
            self.features[f"{part} {scale:.0f}"] = features


class Distillation:
    """The recipe's ``teacher`` and ``mimic``. A model that is both runs once for each batch.

    Each of the student's features predicts the mimicked model's through one 1 x 1 convolution,
    which is its bridge. With ``stored_width``, no model runs: each batch brings the answers,
    whose features have that many channels.
    """

    def __init__(self, recipe: Recipe, student: Normalised, stored_width: int = 0) -> None:
        self._recipe, device = recipe, student.mean.device
        names = () if stored_width else filter(None, {recipe.teacher, recipe.mimic})
        self._models = {name: _load_teacher(name, device) for name in names}
        self._wanted: dict[str, Tensor] = {}
        self.bridges = nn.ModuleDict()
        if recipe.mimic:
            self._connect(recipe.mimic, student, stored_width)
        self.bridges.to(device)

    def _connect(self, name: str, student: Normalised, stored_width: int) -> None:
        side = 2 * MIMIC_STRIDE
        blank = student.mean.new_zeros(1, side, side, len(student.mean))
        widths = {_STORED_FEATURES: stored_width}
        if not stored_width:
            self._mimicked = FeatureHooks(self._models[name])
            self.see(blank)
            widths = {key: features.shape[1] for key, features in self._wanted.items()}
        self._student = FeatureHooks(student)
        with torch.no_grad():
            student.eval()(blank)
        for key, features in self._student.features.items():
            if key in widths:
                self.bridges[key] = Pointwise(features.shape[1], widths[key])
        if not self.bridges:
            raise InputError(f"{name} has no features of this network's scales; mimic fast.")
        if stored_width:
            # Stored crops train a model further, and a random bridge would harm its encoder.
            nn.init.zeros_(self.bridges.get_parameter(f"{_STORED_FEATURES}.weight"))

    @torch.no_grad()
    def see(self, pixels: Tensor, answers: Sequence[Tensor] = ()) -> None:
        """Take a batch's answers, or run the models on it. The other methods then refer to it."""
        if answers:
            self._probabilities, self._wanted[_STORED_FEATURES] = answers
        for name, model in self._models.items():
            logits = model(pixels)
            if name == self._recipe.teacher:
                heads = [0, 1, -1] if logits.shape[1] % 2 else [0, 1]
                self._probabilities = logits[:, heads].float().sigmoid()
            if name == self._recipe.mimic:
                self._wanted = self._mimicked.features

    def taught(self, targets: Tensor) -> Tensor:
        """Return the targets with the teacher's share of its own probabilities mixed in."""
        if not self._recipe.teacher:
            return targets
        labelled, rest = targets.tensor_split([self._probabilities.shape[1]], dim=1)
        mixed = labelled.lerp(self._probabilities, self._recipe.teacher_share)
        return torch.cat([mixed, rest], dim=1)

    def feature_loss(self) -> Tensor | float:
        """Call it once the student has run on the batch too."""
        total: Tensor | float = 0.0
        for key, bridge in self.bridges.items():
            wanted = self._wanted[key].float()
            bridged = bridge(self._student.features[key]).float()
            total = total + F.mse_loss(bridged, wanted / wanted.std())
        return total


def _load_teacher(name: str, device: torch.device) -> Normalised:
    model = load_model(name)
    network = load_network(model)
    # In training mode, a network gives its distance apart from its edge. Its layers stay in
    # evaluation mode.
    network.training = True
    return Normalised(network, model.card).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
