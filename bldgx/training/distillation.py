"""Learning from a trained model, which sees the same crops: from its outputs or its features."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.errors import InputError
from bldgx.networks.architectures.layers import Pointwise, ShuffleHead
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import load_model
from bldgx.training.recipe import MIMIC_STRIDE, Recipe

_SCALES = (4, 8, 16)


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
    which is its bridge.
    """

    def __init__(self, recipe: Recipe, student: Normalised) -> None:
        self._recipe, self._models = recipe, {}
        self._outputs: dict[str, Tensor] = {}
        device = student.mean.device
        for name in filter(None, {recipe.teacher, recipe.mimic}):
            model = load_model(name)
            network = load_network(model)
            # In training mode, a network gives its distance apart from its edge. Its layers stay in
            # evaluation mode.
            network.training = True
            own = Normalised(network, model.card)
            self._models[name] = own.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.bridges = nn.ModuleDict()
        if recipe.mimic:
            self._connect(recipe.mimic, student)
        self.bridges.to(device)

    def _connect(self, name: str, student: Normalised) -> None:
        self._theirs, self._own = FeatureHooks(self._models[name]), FeatureHooks(student)
        side = 2 * MIMIC_STRIDE
        self.see(blank := student.mean.new_zeros(1, side, side, len(student.mean)))
        with torch.no_grad():
            student.eval()(blank)
        for key, own in self._own.features.items():
            if key in self._theirs.features:
                self.bridges[key] = Pointwise(own.shape[1], self._theirs.features[key].shape[1])
        if not self.bridges:
            raise InputError(f"{name} has no features of this network's scales; mimic fast.")

    @torch.no_grad()
    def see(self, pixels: Tensor) -> None:
        """Run the models on a batch, which the other methods then refer to."""
        self._outputs = {name: model(pixels) for name, model in self._models.items()}

    def taught(self, targets: Tensor) -> Tensor:
        """Return the targets with the teacher's share of its own probabilities mixed in."""
        if not self._recipe.teacher:
            return targets
        logits = self._outputs[self._recipe.teacher]
        heads = [0, 1, -1] if logits.shape[1] % 2 else [0, 1]
        labelled, rest = targets.tensor_split([len(heads)], dim=1)
        mixed = labelled.lerp(logits[:, heads].float().sigmoid(), self._recipe.teacher_share)
        return torch.cat([mixed, rest], dim=1)

    def feature_loss(self) -> Tensor | float:
        """Call it once the student has run on the batch too."""
        total: Tensor | float = 0.0
        for key, bridge in self.bridges.items():
            wanted = self._theirs.features[key].float()
            own = bridge(self._own.features[key]).float()
            total = total + F.mse_loss(own, wanted / wanted.std())
        return total
