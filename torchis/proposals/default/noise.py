"""Finding out whether the likelihood gives the same value twice."""

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import Batch, Stage
from torchis.core.settings import SETTINGS
from torchis.core.values import lone_best, possible
from torchis.parts import RunState
from torchis.proposals.default.stage import num_asked

PROBE, REPEAT = Stage("noise probe"), Stage("repeat probe")
_STEP = 1e-6  # In sds of the mode.
_LEAST_STEP = 1e-11  # In sds of the prior, or the point would round to a known one.
_SUSPICIOUS_GAP = 2e-3  # More than a solver's tolerance gives.
_NOISE_CALLS = 8  # They give the sd to a quarter.


class NoiseProbe:
    """Calls the likelihood next to a known point, and several times more if the value moves.

    Attributes:
        sd: That of the log-likelihood near the top: as declared, or else as measured.
    """

    def __init__(self) -> None:
        self.sd = 0.0
        self._place: Frame | None = None
        self._size = 0

    @property
    def matters(self) -> bool:
        return self.sd >= SETTINGS.negligible_noise

    def begin(self, place: Frame, state: RunState) -> None:
        """Measure at the centre of this frame, unless the sd is declared or has been measured."""
        if self._place is None and state.target.noise in (None, "unknown"):
            self._place, self._size = place, 1

    def unasked(self, state: RunState) -> int:
        return max(self._size - num_asked(PROBE, state), 0)

    def is_out(self, state: RunState) -> bool:
        return self._size > 0 and int(state.history.labelled(PROBE.label).sum()) < self._size

    def propose(self, n: int, state: RunState) -> Batch:
        assert self._place is not None
        step = max(_STEP, _LEAST_STEP / float(self._place.root.norm()))
        offsets = step * state.random.normal(min(n, self.unasked(state)), state.dim)
        return Batch(self._place.latent(offsets), PROBE)

    def adapt(self, state: RunState) -> bool:
        """Take in new values. Returns whether they show much more noise than was assumed."""
        history, declared, assumed = state.history, state.target.noise, self.sd
        probes = history.labelled(PROBE.label)
        if declared not in (None, "unknown"):
            self.sd = float(history.noise[history.log_density.topk(min(10, len(history))).indices].median())
            return False
        if probes.sum() == 1 and self._place is not None and _moved(probes, state):
            self._size = _NOISE_CALLS
        if not probes.any() or self.is_out(state):
            self.sd = 1.0 if declared == "unknown" else 0.0
            return False
        # The original is left out: it was the best of many, so its noise was lucky.
        values = history.log_likelihood[probes & possible(history)]
        # Values that take only a few levels lie astride a step, and are no noise.
        varied = len(values) > 2 and values.sort().values.diff().median() > _SUSPICIOUS_GAP / len(values)
        self.sd = float(values.std()) if varied else 0.0
        return self.sd > max(2 * assumed, SETTINGS.negligible_noise)


def _moved(probe: Tensor, state: RunState) -> bool:
    history = state.history
    distance = (history.latent - history.latent[probe]).norm(dim=1)
    original = history.log_likelihood[distance.masked_fill(probe, float("inf")).argmin()]
    return bool((history.log_likelihood[probe] - original).abs() > _SUSPICIOUS_GAP)


class Repeat:
    """A call beside a value that stands implausibly far above all others, before anything is built on it."""

    _lone: Tensor
    _calls = -1  # When that was found.

    def unasked(self, state: RunState) -> int:
        return len(self._points(state))

    def is_out(self, state: RunState) -> bool:
        return bool(self.unasked(state) or (state.pending and state.pending.labelled(REPEAT.label).any()))

    def propose(self, n: int, state: RunState) -> Batch:
        return Batch(self._points(state), REPEAT)

    def _points(self, state: RunState) -> Tensor:
        history = state.history
        if len(history) != self._calls:
            self._calls, self._lone = len(history), history.latent[lone_best(history, possible(history))]
        if not len(lone := self._lone):
            return lone
        asked = torch.cat([rows.latent[rows.labelled(REPEAT.label)] for rows in (history, state.pending)])
        return lone[(torch.cdist(lone, asked) >= _STEP).all(1)] + _LEAST_STEP
