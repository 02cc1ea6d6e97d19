"""A network, its losses, its optimiser and the running average of its weights."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from bldgx.core.arrays import Array
from bldgx.core.machine import is_out_of_memory
from bldgx.errors import BldgxError
from bldgx.networks import devices
from bldgx.networks.architectures.base import EncoderDecoder, Network
from bldgx.networks.build import Normalised
from bldgx.networks.card import Card
from bldgx.training.data.crops import Batch
from bldgx.training.data.targets import HEADS
from bldgx.training.distillation import Distillation
from bldgx.training.recipe import Recipe

T = TypeVar("T")

_STEP_AT = 0.6
_AVERAGE_EVERY = 4
_DECODER_WARM_UP = 30  # steps
# A young network's batch statistics are those of about the last of this many parts of its steps.
_YOUNG_MEMORY = 3
_DISTILLATION_WEIGHT = 4.0
_ECHOES = 5
_DECODER_RATE = 2e-4
_BUFFER = 192  # crops
# In pixels: keeps a batch without buildings from dominating the Dice term.
_SMOOTHING = 200.0
_DISTANCE_WEIGHT = 2.0


class Learner:
    def __init__(
        self,
        network: Network,
        card: Card,
        recipe: Recipe,
        device: torch.device,
        dtype: torch.dtype,
        stored_width: int = 0,
    ) -> None:
        self._recipe, self._device, self._dtype = recipe, device, dtype
        if recipe.freeze:
            network.freeze_encoder()
        with devices.needing_room(device, "The network"):
            self._live = Normalised(network, card).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
            self._averaged = AveragedModel(
                self._live, multi_avg_fn=self._blend, use_buffers=True
            ).eval()
            self._distillation = Distillation(recipe, self._live, stored_width)
        self._optimiser = _make_optimiser(network, recipe, device)
        if bridges := list(self._distillation.bridges.parameters()):
            self._optimiser.add_param_group(
                {"params": bridges, "peak": recipe.rate("learning_rate")}
            )
        self._live.train()
        self._scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
        self._norms = [m for m in network.modules() if isinstance(m, nn.BatchNorm2d) and m.training]
        self._features = FeatureBuffer()
        self.steps = self._decoder_steps = 0
        self.pieces = 1
        self._sees_on_processor = False
        self._plateaus = 0
        self._stalled = 0
        self.warnings: list[str] = []

    @property
    def network(self) -> Network:
        """The network with the averaged weights, which is validated and kept."""
        return cast(Normalised, self._averaged.module).network

    @property
    def can_echo(self) -> bool:
        return isinstance(self._live.network, EncoderDecoder)

    def step(self, batch: Batch, progress: float, *, settling: bool) -> float:
        """Train on one batch. While ``settling``, batch statistics are frozen, as in prediction."""
        self._check_scale()
        self._set_norms(settling=settling)
        share = _schedule(self._recipe, progress, self._plateaus)
        if warm_up := self._recipe.warm_up_steps:
            share *= min(max((self.steps - self._decoder_steps + 1) / warm_up, progress / 0.1), 1)
        for group in self._optimiser.param_groups:
            group["lr"] = group["peak"] * share
        loss = self._gradients(batch, progress)
        if not math.isfinite(loss) and self._leave_half_precision():
            loss = self._gradients(batch, progress)
        self._descend()
        return loss

    def _set_norms(self, *, settling: bool) -> None:
        """A new network's statistics come from its first batches, and never from its initial ones.

        Those describe another network or none. Each layer that is frozen on them multiplies the
        error of the one before, until the outputs overflow.
        """
        momentum = self._recipe.norm_momentum
        if self._recipe.start is None:
            momentum = max(momentum, _YOUNG_MEMORY / (self.steps + _YOUNG_MEMORY))
            settling = settling and self.steps > 0
        for norm in self._norms:
            norm.train(not settling)
            norm.momentum = momentum

    def echo(self, batch: Batch, progress: float) -> float:
        """Encode one batch, then train the decoder alone on several batches of recent crops."""
        self._check_scale()
        self._live.eval()
        self._in_pieces(partial(self._encode, batch), batch)
        self._live.train()
        for norm in self._norms:
            norm.eval()
        losses = []
        for _ in range(_ECHOES):
            # The rate rises over the first steps, while the buffer holds few crops.
            share = (1 - progress) * min((self._decoder_steps + 1) / _DECODER_WARM_UP, 1)
            for group in self._optimiser.param_groups:
                group["lr"] = _DECODER_RATE * share
            loss = self._in_pieces(partial(self._decode, len(batch.bands)), batch)
            if not math.isfinite(loss) and self._leave_half_precision():
                return self.echo(batch, progress)
            self._descend()
            self._decoder_steps += 1
            losses.append(loss)
        return sum(losses) / len(losses)

    def _encode(self, batch: Batch) -> None:
        network, encoded = cast(EncoderDecoder, self._live.network), []
        for piece in batch.split(self.pieces):
            with torch.no_grad(), devices.arithmetic(self._device, self._dtype):
                stages = network.encode(self._live.normalise(self._show_teachers(piece)))
            encoded.append((stages, self._distillation.taught(self._to_device(piece.targets))))
        for stages, targets in encoded:
            self._features.add(stages, targets)

    def _decode(self, count: int) -> float:
        """Find the decoder's gradients on so many recent crops, and return its loss."""
        network, total = cast(EncoderDecoder, self._live.network), 0.0
        for _ in range(self.pieces):
            stages, targets = self._features.draw(count // self.pieces)
            with devices.arithmetic(self._device, self._dtype):
                logits = network.decode(stages)
            loss = segmentation_loss(logits, targets, self._recipe) / self.pieces
            self._scaler.scale(loss).backward()
            total += loss.item()
        return total

    def _show_teachers(self, batch: Batch) -> Tensor:
        """Return the batch's pixels on the device, once the teachers have answered."""
        pixels, *answers = map(self._to_device, (batch.bands, *batch.answers))
        self._distillation.see(pixels, answers)
        return pixels

    def _check_scale(self) -> None:
        """The scaler halves its scale, and skips the step, each time that a gradient is NaN."""
        if self._scaler.get_scale() < 1:
            self._leave_half_precision()

    def _leave_half_precision(self) -> bool:
        """Go on in fp32, without what the NaNs have spoilt. Return False if it is in fp32 already.

        Some cards, such as the GTX 16 series, give NaN for every half-precision convolution.
        """
        if self._dtype == torch.float32:
            return False
        self._dtype = torch.float32
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=False)
        self._features = FeatureBuffer()
        self._optimiser.zero_grad()
        for live, averaged in zip(
            self._live.buffers(), self._averaged.module.buffers(), strict=True
        ):
            live.copy_(averaged)
        self.warnings.append("Half precision gave NaN, so training went on in fp32, more slowly.")
        return True

    def _descend(self) -> None:
        self._scaler.unscale_(self._optimiser)
        size = nn.utils.clip_grad_norm_(
            self._live.parameters(), self._recipe.gradient_limit or math.inf
        )
        if self._scaler.is_enabled() or size.isfinite():
            self._scaler.step(self._optimiser)
        self._scaler.update()
        self._optimiser.zero_grad()
        self.steps += 1
        if self.steps % _AVERAGE_EVERY == 0:
            self.average()

    def _gradients(self, batch: Batch, progress: float) -> float:
        def backward() -> float:
            return sum(self._backward(piece, progress) for piece in batch.split(self.pieces))

        return self._in_pieces(backward, batch)

    def _in_pieces(self, work: Callable[[], T], batch: Batch) -> T:
        """Work on a batch that does not fit in memory is done in ``pieces``, from then on."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                # Batch norm needs two crops.
                can_split = len(batch.bands) >= 4 * self.pieces
                if not self._features.shrink(len(batch.bands)) and not can_split:
                    raise BldgxError(
                        f"Two crops do not fit in the memory of the {self._device.type} device; "
                        "set a smaller crop in a recipe, or use --device cpu."
                    ) from error
            # Outside the handler, whose traceback still holds the failed batch's tensors.
            self.pieces *= 2 if can_split else 1
            self._optimiser.zero_grad()
            devices.release_memory(self._device)

    def _backward(self, batch: Batch, progress: float) -> float:
        with devices.arithmetic(self._device, self._dtype):
            pixels = self._show_teachers(batch)
            logits = self._live(pixels)
            feature_loss = self._distillation.feature_loss()
        targets = self._distillation.taught(self._to_device(batch.targets))
        loss = segmentation_loss(logits, targets, self._recipe)
        if len(batch.parts):
            loss = loss + self._recipe.consistency * consistency_loss(logits, batch.parts)
        total = loss + _DISTILLATION_WEIGHT * (1 - progress) * feature_loss
        with devices.arithmetic(self._device, torch.float32):
            self._scaler.scale(total / self.pieces).backward()
        return loss.item() / self.pieces

    def validated(self, *, improved: bool) -> None:
        self._stalled = 0 if improved else self._stalled + 1
        if self._stalled >= self._recipe.patience:
            self._plateaus, self._stalled = self._plateaus + 1, 0

    def average(self) -> None:
        self._averaged.update_parameters(self._live)

    def _blend(self, *tensors: Any) -> None:
        # The memory starts short, or a brief run would be mostly its first steps.
        keep = min(self._recipe.averaging, self.steps / (self.steps + 12)) ** _AVERAGE_EVERY
        get_ema_multi_avg_fn(keep)(*tensors)

    @torch.no_grad()
    def see(self, bands: Array) -> Array:
        """Building and edge probabilities ``(2, rows, columns)``, by the averaged weights."""
        if not self._sees_on_processor:
            try:
                with devices.arithmetic(self._device, self._dtype):
                    logits = self._averaged(self._to_device(bands[None]))[0, :2]
                if not logits.isfinite().all() and self._leave_half_precision():
                    return self.see(bands)
                return logits.float().sigmoid().cpu().numpy()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            self._sees_on_processor = True
            self.warnings.append("Memory ran out, so validation went on with the processor.")
            devices.release_memory(self._device)
        with devices.needing_room(torch.device("cpu"), "A validation tile"):
            module = self._averaged.module
            state = {n: t.cpu() for n, t in (*module.named_parameters(), *module.named_buffers())}
            logits = functional_call(module, state, torch.from_numpy(bands[None]))
        return logits[0, :2].sigmoid().numpy()

    def state(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        counts = (self.steps, self._decoder_steps, self._plateaus, self._stalled)
        return {**parts, "counts": counts, "random": torch.get_rng_state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            # The scaler has a state only in fp16, and a run may go on at another precision.
            if state[name]:
                part.load_state_dict(state[name])
        self.steps, self._decoder_steps, self._plateaus, self._stalled = state["counts"]
        torch.set_rng_state(state["random"])

    def _parts(self) -> dict[str, Any]:
        return {
            "live": self._live,
            "averaged": self._averaged,
            "optimiser": self._optimiser,
            "scaler": self._scaler,
            **({"bridges": self._distillation.bridges} if self._recipe.mimic else {}),
        }

    def _to_device(self, array: Array) -> Tensor:
        tensor = torch.from_numpy(array)
        if self._device.type == "cuda":
            return tensor.pin_memory().to(self._device, non_blocking=True)
        return tensor.to(self._device)


def _schedule(recipe: Recipe, progress: float, plateaus: int) -> float:
    shapes = {
        "linear": 1 - progress,
        "cosine": (1 + math.cos(math.pi * progress)) / 2,
        "constant": 1,
        "step": 1 if progress < _STEP_AT else recipe.decay,
        "plateau": recipe.decay**plateaus,
    }
    return shapes[recipe.schedule]


def _step_scale(parameter: nn.Parameter, reference: float | None) -> float:
    """Return a larger learning rate for a convolution whose weights are larger than ``reference``.

    The factor is a power of the square root of two, so that few different ones occur.
    """
    if reference is None or parameter.ndim != 4:
        return 1.0
    factor = max(parameter.detach().square().mean().sqrt().item() / reference, 1.0)
    return 2 ** (round(2 * math.log2(factor)) / 2)


def _make_optimiser(
    network: Network, recipe: Recipe, device: torch.device
) -> torch.optim.Optimizer:
    # A fused optimiser updates a whole group at once, so tensors with like settings share one.
    alike = defaultdict[tuple[float, float], list[nn.Parameter]](list)
    for key, parameters in network.parameter_groups().items():
        for parameter in parameters:
            peak = recipe.rate(key) * _step_scale(parameter, recipe.reference_weight)
            alike[peak, recipe.weight_decay * (parameter.ndim > 1)].append(parameter)
    groups = [
        {"params": parameters, "peak": peak, "weight_decay": decay}
        for (peak, decay), parameters in alike.items()
    ]
    if recipe.optimiser == "sgd":
        return torch.optim.SGD(groups, momentum=0.9)
    if recipe.optimiser == "radam":
        return torch.optim.RAdam(groups, betas=recipe.betas or (0.9, 0.999))
    kind = torch.optim.AdamW if recipe.optimiser == "adamw" else torch.optim.Adam
    return kind(groups, betas=recipe.betas or (0.9, 0.99), fused=device.type != "mps")


class FeatureBuffer:
    """The encoders' outputs and the targets of the latest crops.

    The encoders take most of a network's time. So while only the decoder is trained, each crop is
    encoded once and then serves several steps. This is known as data echoing.
    """

    def __init__(self) -> None:
        self._crops: deque[tuple[Tensor, ...]] = deque(maxlen=_BUFFER)

    def add(self, stages: list[Tensor], targets: Tensor) -> None:
        self._crops.extend(zip(*stages, targets, strict=True))

    def shrink(self, least: int) -> bool:
        """Keep half as many crops from now on. Return False if that would be under ``least``."""
        if (size := len(self._crops) // 2) >= least:
            self._crops = deque(self._crops, maxlen=size)
        return size >= least

    def draw(self, count: int) -> tuple[list[Tensor], Tensor]:
        """Return a random batch of encoder stages, and its targets."""
        chosen = [self._crops[index] for index in torch.randperm(len(self._crops))[:count].tolist()]
        *stages, targets = map(torch.stack, zip(*chosen, strict=True))
        return [stage.contiguous(memory_format=torch.channels_last) for stage in stages], targets


def segmentation_loss(logits: Tensor, targets: Tensor, recipe: Recipe) -> Tensor:
    """``logits`` has pairs of building and edge channels, then perhaps one for the distance."""
    planes = list(logits.float().contiguous().unbind(1))
    truths, weights = targets[:, :HEADS].unbind(1), targets[:, HEADS:].unbind(1)
    losses = []
    if len(planes) % 2:
        losses.append(_DISTANCE_WEIGHT * _entropy(planes.pop(), truths[2], weights[2]))
    losses += (
        _head_loss(plane, truths[index % 2], weights[index % 2], recipe)
        * (recipe.edge_weight if index % 2 else 1)
        for index, plane in enumerate(planes)
    )
    return torch.stack(losses).sum()


def consistency_loss(logits: Tensor, parts: Array) -> Tensor:
    """How far each crop of a pair is from the mean of both, on the ground that they share.

    Each row of ``parts`` holds the bounds of a pair's second crop as shares of its first.
    """
    top, left, bottom, right = torch.from_numpy(parts).to(logits.device).unbind(1)
    zero = torch.zeros_like(top)
    rows = [right - left, zero, left + right - 1, zero, bottom - top, top + bottom - 1]
    whole, part = logits[0::2].float(), logits[1::2].float()
    grid = F.affine_grid(torch.stack(rows, 1).view(-1, 2, 3), list(part.shape), align_corners=False)
    both = torch.stack([F.grid_sample(whole, grid, "bilinear", "border", False), part])
    mean = both.detach().sigmoid().mean(dim=0).expand_as(both)
    divergence = F.binary_cross_entropy_with_logits(both, mean) - F.binary_cross_entropy(mean, mean)
    return divergence * logits.shape[1]


def _entropy(logits: Tensor, truth: Tensor, weight: Tensor) -> Tensor:
    total = F.binary_cross_entropy_with_logits(logits, truth, weight, reduction="sum")
    return total / weight.sum().clamp(min=_SMOOTHING)


def _head_loss(logits: Tensor, truth: Tensor, weight: Tensor, recipe: Recipe) -> Tensor:
    weighted = logits.sigmoid() * weight
    shared, total = (weighted * truth).sum(), weighted.sum() + (truth * weight).sum()
    dice = 1 - (2 * shared + _SMOOTHING) / (total + _SMOOTHING)
    return recipe.entropy_weight * _entropy(logits, truth, weight) + recipe.dice_weight * dice
