"""The local model of a climb on outputs: a GP of the nearest runs, for all the climbs at once.

Shapes begin with `c`, the number of climbs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.gp.nearly_linear import covariance, linearised
from torchis.gp.outputs import remoteness
from torchis.outputs.coding import Coding
from torchis.outputs.jacobians import slope_rows
from torchis.outputs.runs import Problem, Runs
from torchis.search.ascent import ascend, placed
from torchis.search.climb import Climb, LocalFit, reshaped

_RUNS = (3, 14)  # a k + b of the nearest: enough for a slope and for the curvature along the path.
_SLOPE_ROWS = 100  # From the nearest runs' Jacobians, or else two runs' worth.
# The likeliest of these is taken: a length in radii, the sd of any scatter, and that of a remote run.
_MODELS = [(length, *sds) for length in (1, 3, 10, 30) for sds in ((1e-7, 1e-6), (1e-7, 1e-2), (1e-2, 1e-2))]
_NEAR = 2.5  # In radii: runs this near give the slope.
_SPANNED = 0.2  # A direction with a smaller singular value counts as unexplored.
_PROBE = 0.3  # In radii: near enough for a slope, far enough for a curvature.
_RESHAPING = 0.3  # The share of the way to the shape that suits a model, for each step.
_POWER = 0.5  # Of the posterior's own shape: the whole of it would be too thin for a valley that bends...
_ELONGATION = 4.0  # ...and so would a greater stretch along any axis, either way.
_EDGE_STEPS = 8  # Of Newton's method.
_EDGE_SD = 10.0  # Of a logit's slope, for each radius. It is steep, since the labels are exact.
_EDGE_WEIGHT = 100.0  # So that a step keeps well clear of the edge, unless much is to gain there.
_ASCENT_STEPS = 32  # Over d, on the model, for each call: their cost grows as d².


@dataclass(frozen=True, eq=False)
class OutputObjective:
    """The calls as runs of a model, whose outputs are `compressed` if the survey has found that better."""

    problem: Problem
    runs: Runs
    compressed: bool

    @property
    def latent(self) -> Tensor:
        return self.runs.latent

    @property
    def heights(self) -> Tensor:
        return self.runs.heights

    def ball(self, centre: Tensor, radii: Tensor) -> Frame:
        return Frame(centre, radii.diag(), self.problem.axes.flat, self.problem.axes.periodic)

    def fits(self, climbs: Sequence[Climb], usable: Tensor) -> list[LocalFit]:
        problem, k = self.problem, len(self.problem.model)
        centres = torch.stack([climb.region.centre for climb in climbs])
        roots = torch.stack([climb.region.root for climb in climbs])
        reach = roots[:, problem.model][..., problem.model]
        model = _Local.of(self, centres, reach, usable)
        peaks = ascend(model, centres, model.metric, max(_ASCENT_STEPS // centres.shape[1], 2))
        probes, missing = model.probes()
        lengths, rows = (
            model.inputs(peaks.latent[:, None])[:, 0].norm(dim=1),
            centres.new_tensor(problem.model).long(),
        )
        roots[:, rows[:, None], rows] = reshaped(reach, model.suited_metric(), _RESHAPING)
        fits = []
        for row, (gain, length, gaps) in enumerate(torch.stack([peaks.gains, lengths, missing], 1).tolist()):
            climb, probes_wanted = climbs[row], int(gaps)
            if climb.calls:  # While steps pay, a stale direction can wait.
                probes_wanted = 0 if climb.succeeded and gain > 1 else min(probes_wanted, max(k // 2, 1))
            laplace, renewal = peaks.frame(row, problem), 1 if self.runs.has_slopes else k
            shape = climb.region if gaps > k // 2 else replace(climb.region, root=roots[row])
            fits.append(LocalFit(laplace, gain, length, probes[row], probes_wanted, not gaps, renewal, shape))
        return fits


@dataclass(frozen=True, eq=False)
class _Local:
    """The GPs, each in radii of its own region.

    Attributes:
        nodes: Their rows, `(c, p, k or 2 k)`, with the `coefficients`, `(c, p, r)`.
        level: The scores at the centres, `(c, 1, r)`.
        spans: The directions in which the calls show a slope, `(c, j, k)`, each as long as it is sure.
        edge: The plane beyond which calls fail, as the coefficients of a logit, `(c, k + 1)`, if any has.
    """

    problem: Problem
    coding: Coding
    centres: Tensor
    metric: Tensor
    nodes: Tensor
    coefficients: Tensor
    level: Tensor
    lengths: Tensor
    spans: Tensor
    edge: Tensor | None

    @classmethod
    def of(cls, objective: OutputObjective, centres: Tensor, reach: Tensor, usable: Tensor) -> "_Local":
        problem, runs, k = objective.problem, objective.runs, reach.shape[1]
        metric = torch.linalg.inv_ex(reach).inverse
        offsets = problem.offsets(runs.latent, centres[:, None]) @ metric.mT
        radius, count = offsets.norm(dim=2), min(_RUNS[0] * k + _RUNS[1], len(runs))
        nearest = radius.where(runs.reach >= 0, torch.inf).topk(count, largest=False).indices
        calls, failed = offsets.gather(1, nearest[..., None].expand(-1, -1, k)), runs.reach[nearest] < 1
        edge = _edge(calls, failed) if failed.any() else None
        radius, rows = radius.where(usable & (runs.reach == 1), torch.inf).topk(count, largest=False)
        rows = rows.where(present := radius.isfinite(), rows[:, :1])
        nodes = offsets.gather(1, rows[..., None].expand(-1, -1, k))
        spans = nodes / radius.clamp_min(_PROBE)[..., None] * (radius < _NEAR)[..., None]

        distinct, rows = rows.unique(return_inverse=True)
        runs = runs[distinct]
        coding = Coding.about(runs, runs.heights.argmax(), objective.compressed, problem.comparison)
        values = coding.values(runs.outputs)
        sloped = rows[:, : max(_SLOPE_ROWS // k, 2) * runs.has_slopes]
        slopes = coding.slopes(runs[sloped.flatten()]).unflatten(0, sloped.shape) if runs.has_slopes else None
        spanned = (
            values if slopes is None else torch.cat([values, slopes[:, 0].mT.flatten(0, 1).nan_to_num()])
        )
        coding = coding.spanning(spanned, tolerance=0.0)
        scores = (values @ coding.basis.T)[rows]
        level, scores = scores[:, :1], scores - scores[:, :1]
        sizes = scores.norm(dim=2)
        typical = sizes.where(present & (radius > 0), torch.nan).nanmedian(1, keepdim=True).values
        remote = remoteness(
            (radius / _NEAR).maximum(sizes / (_NEAR * typical).nan_to_num(1.0).clamp_min(1.0))
        )
        if slopes is not None:
            axes, near = torch.ones_like(reach[0, 0]).diag(), slice(sloped.shape[1])
            extra, slopes = slope_rows(nodes[:, near], coding.basis @ slopes @ reach[:, None], axes)
            known = slopes.isfinite().all(2) & present[:, near].repeat_interleave(k, 1)
            spans = torch.cat([spans, axes * known[:, :k, None]], 1)
            nodes = torch.cat([torch.nn.functional.pad(nodes, (0, k)), extra], 1)
            scores, present = torch.cat([scores, slopes.nan_to_num()], 1), torch.cat([present, known], 1)
            remote = torch.cat([remote, remote[:, near].repeat_interleave(k, 1)], 1)
        coefficients, lengths = _likeliest(nodes, scores * present[..., None], remote, present, k)
        return cls(problem, coding, centres, metric, nodes, coefficients, level, lengths, spans, edge)

    def scores(self, latent: Tensor) -> Tensor:
        cross = covariance(self.inputs(latent), self.nodes, 1 / self.lengths[..., :1], self.lengths)
        return self.level + cross @ self.coefficients

    def linearised(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        inputs, plane = self.inputs(latent[:, None]), 1 / self.lengths[..., :1]
        scores, slopes = linearised(inputs, self.nodes, self.coefficients, plane, self.lengths)
        return (self.level + scores)[:, 0], slopes[:, 0] @ self.metric

    def log_chance(self, latent: Tensor) -> Tensor:
        if self.edge is None:
            return torch.zeros_like(latent[..., 0])
        logits = torch.nn.functional.pad(self.inputs(latent), (0, 1), value=1.0) @ self.edge[..., None]
        return _EDGE_WEIGHT * torch.nn.functional.logsigmoid(logits[..., 0])

    def suited_metric(self) -> Tensor:
        """That of a region which is longer where the outputs change slowly, `(c, k, k)`."""
        slopes = self.linearised(self.centres)[1].nan_to_num(0, 0, 0)
        squares, directions = torch.linalg.eigh(slopes.mT @ slopes)
        logs = _POWER / 2 * squares.clamp_min(1.0).log()
        logs = (logs - logs.mean(1, keepdim=True)).clamp(-math.log(_ELONGATION), math.log(_ELONGATION))
        return logs.exp()[..., None] * directions.mT

    def probes(self) -> tuple[Tensor, Tensor]:
        """A point in each direction, the least explored first, `(c, k, d)`, and how many are unexplored."""
        problem, (count, k, _), centres = self.problem, self.metric.shape, self.centres
        # The ties of a blank model go to the region's own axes.
        bias = torch.linspace(0, 1e-9, k, dtype=centres.dtype, device=centres.device).diag()
        squares, directions = torch.linalg.eigh(self.spans.mT @ self.spans + bias)
        moves = centres.new_zeros(count, k, centres.shape[1])
        moves[..., problem.model] = _PROBE * torch.linalg.solve_ex(self.metric, directions).result.mT
        sides = placed(problem, centres, torch.cat([moves, -moves], 1))
        # The better side is possible, clear of a bound, and towards the prior's middle.
        merit = self.log_chance(sides) + self.inputs(sides).norm(dim=2) / _PROBE
        merit = merit + problem.log_prior(sides.flatten(0, 1)).view_as(merit).clamp_min(-1e6) / 1e3
        better = sides[:, :k].where((merit[:, :k] >= merit[:, k:])[..., None], sides[:, k:])
        return better, (squares < _SPANNED**2).sum(1)

    def inputs(self, latent: Tensor) -> Tensor:
        """`(c, n, d)` to `(c, n, k)`, in radii."""
        return self.problem.offsets(latent, self.centres[:, None]) @ self.metric.mT


def _edge(calls: Tensor, failed: Tensor) -> Tensor:
    """Logistic regression on the `calls`, `(c, q, k)`. Far ones count less, since an edge bends."""
    terms = torch.nn.functional.pad(calls, (0, 1), value=1.0)
    terms = terms / (calls.norm(dim=2, keepdim=True) / _NEAR).clamp_min(1).square()
    edge, ridge = torch.zeros_like(terms[:, 0]), torch.full_like(terms[0, 0], _EDGE_SD**-2).diag()
    for _ in range(_EDGE_STEPS):
        chance = (terms @ edge[..., None]).sigmoid()
        gradient = (terms * (~failed[..., None] * 1.0 - chance)).sum(1) - edge @ ridge
        edge = (
            edge + torch.linalg.solve_ex((terms * chance * (1 - chance)).mT @ terms + ridge, gradient).result
        )
    # Where no call nearby has failed, there is no edge.
    near = (failed & (calls.norm(dim=2) < _NEAR)).any(1, keepdim=True)
    return edge.where(near, torch.nn.functional.pad(0 * edge[:, 1:], (0, 1), value=1e3))


def _likeliest(
    nodes: Tensor, scores: Tensor, remote: Tensor, present: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """The coefficients, `(c, p, r)`, and lengths, `(c, 1, k)`, of the likeliest of the `_MODELS`."""
    length, scatter, growth = nodes.new_tensor(_MODELS).T[..., None, None, None]
    gram = covariance(nodes[None], nodes[None], 1 / length, length.expand(-1, -1, -1, k))
    noise = (scatter[..., 0] ** 2 + growth[..., 0] ** 2 * remote) / length[..., 0] ** 2
    floor = noise + 1e-14 * gram.diagonal(dim1=2, dim2=3)
    gram = gram * (present[:, None] & present[..., None]) + floor.where(present, 1.0).diag_embed()
    factor, failed = torch.linalg.cholesky_ex(gram)
    whitened = torch.linalg.solve_triangular(factor, scores, upper=False)
    loss = present.sum(1) / 2 * whitened.square().sum((2, 3)).clamp_min(1e-300).log()
    loss = loss + factor.diagonal(dim1=2, dim2=3).log().sum(2)
    best = loss.nan_to_num(torch.inf).masked_fill(failed > 0, torch.inf).argmin(0)
    rows = torch.arange(len(nodes), device=nodes.device)
    coefficients = torch.linalg.solve_triangular(factor[best, rows].mT, whitened[best, rows], upper=True)
    return coefficients.nan_to_num(0, 0, 0), length[best, 0].expand(-1, -1, k)
