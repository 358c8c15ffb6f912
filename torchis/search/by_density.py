"""The local model of a climb on log-densities: a GP of the drops, whose curvature shapes the region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchis.core.frame import FLAT_WIDTH, Axes, Frame, aligned_root
from torchis.core.prediction import Prediction
from torchis.core.random import Random
from torchis.core.tensors import normal_cdf
from torchis.core.values import bulk_depth
from torchis.gp.local import LocalModel
from torchis.search.climb import Climb, LocalFit, reshaped

_CANDIDATES = 20  # Times d + 3. More do not find better probes.
_AROUND_PEAK = 0.7  # In radii: half of them lie this near the step.
_RESHAPING = 0.2  # For each step: one fit's curvature is too noisy to adopt whole.
_ROOM_TO_BOUND = 2.5  # In radii. A step that lands on a bound sticks there.
_FORESEEN = 0.2  # Within this share of its drop, a value was as the others predicted.
_CLEAR_SHAPE = 8.0  # In noise sds: a region with less curvature must grow for its shape to show.
_FORBIDDEN = 1e3  # Taken from the score of a candidate that is probably impossible.


@dataclass(frozen=True, eq=False)
class DensityObjective:
    """The calls as log-densities, with their `noise`, `(n,)`. A region may be flat along the `axes`."""

    latent: Tensor
    heights: Tensor
    noise: Tensor
    axes: Axes
    random: Random
    model: LocalModel

    def ball(self, centre: Tensor, radii: Tensor) -> Frame:
        return Frame(centre, radii.diag(), self.axes.periodic, self.axes.periodic)

    def fits(self, climbs: Sequence[Climb], usable: Tensor) -> list[LocalFit]:
        return [self._fit(climb, rows) for climb, rows in zip(climbs, usable, strict=True)]

    def _fit(self, climb: Climb, rows: Tensor) -> LocalFit:
        model, region, dim = self.model, self._on_own_scales(climb.region), self.latent.shape[1]
        memory = climb.fit.memory if climb.fit else None
        vector_to_parameters(
            model.first_guess.clone() if memory is None else memory.clone(), model.parameters()
        )
        model.learn(region.local(self.latent[rows]), self.heights[rows], self.noise[rows])
        curvatures, vectors = torch.linalg.eigh(model.curvature)
        root = region.root @ (vectors * curvatures.clamp(1, 1e8).rsqrt())  # No wider than the model has seen.
        laplace = replace(region, centre=region.latent(model.peak[None])[0], root=aligned_root(root @ root.T))
        metric = curvatures.clamp_min(0).sqrt()[:, None] * vectors.T @ region.inverse
        root = reshaped(region.root, metric, _RESHAPING)
        noise = float(self.noise[rows].min())
        if noise and curvatures[-1] < _CLEAR_SHAPE * noise:
            root = 2 * root
        blank = len(model.inputs) <= dim
        return LocalFit(
            laplace,
            model.promise,
            float(model.peak.norm()),
            region.latent(self._probes()),
            probes_wanted=dim + 1 - len(model.inputs) if blank else max(round(dim / 3) - 1, 1),
            informed=len(model.inputs) > 2 * dim + 1 and self._foresees(noise),
            renewal=dim + dim**2 // 8,
            shape=replace(region, root=root),
            memory=parameters_to_vector(model.parameters()).detach(),
        )

    def _probes(self) -> Tensor:
        """By the upper confidence bound, once the step and each other are known: `(d, d)`."""
        model, random, dim = self.model, self.random, self.latent.shape[1]
        directions = torch.nn.functional.normalize(random.normal(_CANDIDATES * (3 + dim), dim))
        spread = directions * random.uniform(len(directions), 1).sqrt()
        local = torch.cat([model.peak[None], (model.peak + _AROUND_PEAK * spread).renorm(2, 0, 1), spread])
        mean, variance, covariance = model.joint(local)
        belief = Prediction(local, mean, variance, model.least_noise, covariance)
        penalty, picks = _FORBIDDEN * (~model.allows(local)).to(local), [mean.new_zeros(1, dtype=torch.long)]
        for _ in range(dim):
            belief, penalty[picks[-1]] = belief.after_evaluating(picks[-1]), torch.inf
            picks.append((belief.mean + belief.sd - penalty).argmax(0, keepdim=True))
        return local[torch.cat(picks[1:])]

    def _foresees(self, noise: float) -> bool:
        """Whether the others predict most of the nearest values. A poor model peaks at its best point."""
        model, nearest = self.model, slice(self.latent.shape[1] + 2)
        drops, slopes = model.unwarp(model.targets[nearest])
        errors = (model.left_out(nearest)[0] * slopes).abs()
        right = (errors < 1 + 4 * noise + _FORESEEN * drops) & (drops < bulk_depth(len(drops)))
        return bool(right.double().mean() > 0.5)

    def _on_own_scales(self, region: Frame) -> Frame:
        """The region, flat where the bounds are out of its reach: the latent map would bend a valley."""
        flat = region.flattened(self.axes.flat)
        clear = (_ROOM_TO_BOUND * flat.sds < FLAT_WIDTH * normal_cdf(-flat.centre.abs())).tolist()
        return region.flattened(tuple(axis for axis in self.axes.flat if clear[axis]))
