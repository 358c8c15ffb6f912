"""An ascent that knows only the log-density."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis.climbing.base import Climb, Ground, Mode
from torchis.climbing.local_model import LocalModel
from torchis.core.frame import Frame, aligned_root
from torchis.core.history import Batch
from torchis.core.prediction import Prediction
from torchis.core.settings import SETTINGS
from torchis.core.tensors import normal_cdf
from torchis.core.values import bulk_depth
from torchis.parts import RunState

_FORBIDDEN = 1e3  # Taken from the score of a candidate that is probably impossible.


class DensityClimb(Climb):
    """A trust-region ascent on a local GP. The region takes on the shape of the curvature that it meets."""

    def __init__(self, label: str, region: Frame, height: float, alone: bool) -> None:
        super().__init__(label, region, height, alone)
        self._dim = len(region.centre)
        self._model = LocalModel(self._dim).to(region.centre)
        self._calm_calls, self._noise = 0, 0.0
        self._last_rise = height, self._size  # Where it stood after its last real gain.
        self._asked = 0  # Points proposed from the present model.

    @property
    def arrived(self) -> bool:
        collapsed = self._size < SETTINGS.smallest_region
        return collapsed or self._calm_calls > self._dim * (1 + 2 * min(self._noise, 1))

    @property
    def is_stuck(self) -> bool:
        return self._size * SETTINGS.stuck_shrinkage < self._last_rise[1]

    def batch_size(self) -> int:
        return max(2, self._dim if self.alone and not self.calls else round(self._dim / 3))

    def propose(self, n: int, state: RunState) -> Batch:
        model, dim, random = self._model, self._dim, state.random
        directions = torch.nn.functional.normalize(random.normal(SETTINGS.step_candidates * (3 + dim), dim))
        spread = directions * random.uniform(len(directions), 1).sqrt()
        around = (model.peak + SETTINGS.long_step * spread).renorm(2, 0, 1)
        pending = self.region.local(self.pending(state))
        # The peak is nudged, since it may be a point that is already known.
        local = torch.cat([model.peak + 1e-3 * spread[:1], around, spread, pending])
        mean, variance, covariance = model.joint(local)
        belief = Prediction(local, mean, variance, float(model.noise.min()), covariance)
        penalty = _FORBIDDEN * (~model.allows(local)).to(local)
        picks = list(torch.arange(len(local) - len(pending), len(local), device=local.device)[:, None])
        for pick in picks:
            belief, penalty[pick] = belief.after_evaluating(pick), torch.inf
        for _ in range(min(n, len(directions))):
            greedy = not self._asked and model.promise >= SETTINGS.least_gain
            scores = belief.mean - penalty + (0 if greedy else SETTINGS.boldness * belief.sd)
            picks.append(scores.argmax(0, keepdim=True))
            belief, penalty[picks[-1]] = belief.after_evaluating(picks[-1]), torch.inf
            self._asked += 1
        return Batch(self.region.latent(local[torch.cat(picks[len(pending) :])]), self.stage)

    def advance(self, ground: Ground, state: RunState, noise: float) -> None:
        self._noise, values, history = noise, ground.heights, state.history
        if (fresh := self.take_in(state)) is None:
            return
        own, new, self._asked = history.labelled(self.stage.label), int(fresh.sum()), 0
        best = values.where(own, -torch.inf).argmax()
        gain = float(values[best]) - self.height if own[best] else -math.inf
        stepped = new > 0 and len(self._model.inputs) > 1
        foreseen = stepped and self._foresaw(history.latent[fresh], values[fresh])
        if stepped:
            root = self._reshaped(new) * self._growth(history.latent[best], gain, new)
            widest = 1 + math.sqrt(self._dim) + float(self.region.centre.norm()) / 2
            root = root * min(1.0, widest / float(torch.linalg.matrix_norm(root, 2)))
            self.region = replace(self.region, root=aligned_root(root @ root.T))
        if gain > 0:
            self.region, self.height = replace(self.region, centre=history.latent[best]), float(values[best])

        self.region = self._on_own_scales(state.target.prior.flat_axes)
        if self.height > self._last_rise[0] + bulk_depth(self._dim):
            self._last_rise = self.height, self._size

        rows = own | self.beside(history.latent, SETTINGS.borrowed_radius) | (not self.alone)
        rows |= (history.latent == self.start).all(1)
        local = self.region.local(history.latent[rows])
        self._model.learn(local, values[rows], history.noise[rows].clamp_min(noise))

        self.momentum = max(gain, self._model.promise)
        tolerance = SETTINGS.least_gain * (1 + self._dim / 5) + 2 * noise
        calm = self.momentum < tolerance and foreseen and len(self._model.inputs) > self._dim + 2
        self._calm_calls = self._calm_calls + new if calm else 0

    def mode(self) -> Mode:
        """The Gaussian with the model's curvature, no wider than the region that the model has seen."""
        values, vectors = torch.linalg.eigh(self._model.curvature)
        root = self.region.root @ (vectors * values.clamp(1, 1e8).rsqrt())
        return Mode(replace(self.region, root=aligned_root(root @ root.T)), self.height)

    @property
    def _size(self) -> float:
        return float(self.region.root.norm())

    def _on_own_scales(self, uniform: tuple[int, ...]) -> Frame:
        """The region, flat along the `uniform` axes whose bounds are out of its reach.

        The map to the latent space would bend a valley that is straight in the parameters.
        """
        flat = self.region.flattened(uniform)
        room = math.sqrt(2 * math.pi) * normal_cdf(-flat.centre.abs())
        clear = (SETTINGS.room_to_bound * flat.root.norm(dim=1) < room).tolist()
        return self.region.flattened(tuple(axis for axis in uniform if clear[axis]))

    def _foresaw(self, latent: Tensor, values: Tensor) -> bool:
        """Whether the model predicted most of these values. A poor one sees a peak at the best point."""
        drops, predicted = self.height - values, self._model.drop(self.region.local(latent))
        slack = (SETTINGS.forecast_error * torch.minimum(drops, predicted).abs()).clamp_max(10)
        right = (drops - predicted).abs() < 1 + 4 * self._noise + slack
        return bool((right | values.isinf()).double().mean() > 0.5)

    def _growth(self, best: Tensor, gain: float, new: int) -> float:
        """Grow after a long step that paid, shrink after a short or a vain one, at the pace of the calls."""
        pace, length = new / (self._dim + 1), float(self.region.radius(best[None]))
        slow, fast = SETTINGS.region_growth
        if (
            self._noise
            and torch.linalg.eigvalsh(self._model.curvature)[-1] < SETTINGS.clear_shape * self._noise
        ):
            return slow ** min(1, pace)
        if gain <= self._noise:
            return SETTINGS.region_shrinkage ** min(1.5, pace)
        if length < (long := SETTINGS.long_step):
            return max(long ** max(1, min(pace, 3)), length / long) ** min(1, 2 * pace)
        as_promised = abs(gain - self._model.promise) < SETTINGS.promise_error * gain
        return fast if as_promised else max(slow, min(length, 2.0))

    def _reshaped(self, new: int) -> Tensor:
        """The region's root, stretched a little along the flat directions at the same volume."""
        values, vectors = torch.linalg.eigh(self._model.curvature)
        if values[-1] <= 0:
            return self.region.root
        logs = values.clamp_min(values[-1] / SETTINGS.most_stretch**2).log()
        rate = min(0.5, SETTINGS.reshaping_rate * new / (self._dim + 1))
        return self.region.root @ (vectors * (-0.5 * rate * (logs - logs.mean())).exp()) @ vectors.T
