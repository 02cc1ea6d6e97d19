"""A second loss, for networks with no published weights: reproduce a trained model's features."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.errors import InputError
from bldgx.networks.architectures.layers import Pointwise, ShuffleHead
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import Model
from bldgx.training.recipe import MIMIC_STRIDE

_SCALES = (4, 8, 16)


class FeatureHooks:
    """Keeps what the head reads, and the encoder's last features at each scale."""

    def __init__(self, model: Normalised) -> None:
        self.features: dict[str, Tensor] = {}
        self._side = 0
        model.register_forward_pre_hook(self._begin)
        for name, module in model.network.named_modules():
            if name.startswith("encoder."):
                module.register_forward_hook(lambda _, __, output: self._keep("encoder", output))
            elif isinstance(module, ShuffleHead):
                module.register_forward_pre_hook(lambda _, inputs: self._keep("head", inputs[0]))

    def _begin(self, _: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self.features, self._side = {}, inputs[0].shape[1]

    def _keep(self, part: str, features: Tensor) -> None:
        if (scale := self._side / features.shape[-1]) in _SCALES:
            self.features[f"{part} {scale:.0f}"] = features


class FeatureDistillation:
    """Each of the student's features predicts the model's through one 1 x 1 convolution."""

    def __init__(self, model: Model, student: Normalised) -> None:
        device = student.mean.device
        self._model = Normalised(load_network(model), model.card)
        self._model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._theirs, self._own = FeatureHooks(self._model), FeatureHooks(student)
        blank = torch.zeros(
            1, 2 * MIMIC_STRIDE, 2 * MIMIC_STRIDE, len(model.card.bands), device=device
        )
        with torch.no_grad():
            self._model(blank)
            student.eval()(blank)
        self.bridges = nn.ModuleDict(
            {
                name: Pointwise(own.shape[1], self._theirs.features[name].shape[1])
                for name, own in self._own.features.items()
                if name in self._theirs.features
            }
        ).to(device)
        if not self.bridges:
            raise InputError(f"{model.name} has no features of this network's scales; mimic fast.")

    def loss(self, pixels: Tensor) -> Tensor:
        """Call it once the student has run on the same ``pixels``."""
        with torch.no_grad():
            self._model(pixels)
        errors = []
        for name, bridge in self.bridges.items():
            wanted = self._theirs.features[name].float()
            wanted = wanted / wanted.std()
            errors.append(F.mse_loss(bridge(self._own.features[name]).float(), wanted))
        return torch.stack(errors).sum()
