"""The first stage: a multi-start search for the modes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis.climbing.base import Climb, Ground, Hint, Mode
from torchis.climbing.climber import Climber
from torchis.climbing.hints import roaming_hint, untried
from torchis.core.frame import Frame
from torchis.core.history import GIVEN, Batch
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth, full_depth, full_radius, heights, is_flat
from torchis.parts import RunState
from torchis.proposals.default.modes import Refined, count_separate
from torchis.proposals.default.noise import NoiseProbe, Repeat
from torchis.proposals.default.stage import CLIMB, REFINE, Budget, Errand
from torchis.proposals.default.starts import Shells, num_scattered, scatter
from torchis.proposals.default.symmetries import Mirrors, likely_symmetries
from torchis.proposals.default.tally import Tally


class Search:
    """Scatters points over the prior, then climbs from one basin after another.

    Args:
        climber: Makes the climbs, and says where to start them.
        guess: A latent region to scatter some of the first points in.
        effort: A factor on the points to scatter and on the climbs to make.
        reserved: Calls of the budget that are not for the emulator.

    Attributes:
        active: Whether the search wants more calls.
        tally: What it has found.
    """

    def __init__(
        self, climber: Climber, guess: Frame | None, effort: float, reserved: float, state: RunState
    ) -> None:
        self.climber, self._guess, self._effort, self._reserved = climber, guess, effort, reserved
        self.active, self.tally, self.noise = True, Tally(), NoiseProbe()
        self._mirrors = Mirrors(likely_symmetries(state.target.prior, state.device))
        self._repeat, self._shells = Repeat(), Shells()
        self._climbs: list[Climb] = []
        self._separate = 1  # How many of the refined modes lie well apart.
        self._refined: Refined | None = None  # The last word from refining.
        self._width = 1  # How many calls the run has out at once.
        self._share = SETTINGS.search_share  # Of the budget, that the climbs may take.

    def batch_size(self, state: RunState) -> int:
        if errands := sum(errand.unasked(state) for errand in self._errands):
            return errands
        if self._climbs:
            return sum(climb.batch_size() for climb in self._climbs)
        missing = self._scatter_size(state) - self.tally.scattered
        return missing if missing > 0 else max(state.dim + 1, len(state.history) // 4)

    def propose(self, n: int, state: RunState) -> Batch:
        for errand in self._errands:
            if errand.unasked(state):
                return errand.propose(n, state)
        # A batch that it chose itself says nothing of the workers.
        own = n == self.batch_size(state) and not len(state.pending)
        self._width = 1 if own else n + len(state.pending)
        if not self._climbs:
            return scatter(n, self._guess, state)
        climb = min(self._climbs, key=lambda climb: len(climb.pending(state)))
        return climb.propose(min(n, math.ceil((n + len(state.pending)) / len(self._climbs))), state)

    def is_waiting(self, state: RunState) -> bool:
        """Whether it has found a mode, and only waits for values that it has asked for."""
        scattering = self.tally.scattered + len(state.pending) < self._scatter_size(state)
        asking = self._climbs or scattering or any(errand.unasked(state) for errand in self._errands)
        return bool(self.tally.modes and len(state.pending) and not asking)

    def adapt(self, state: RunState) -> None:
        ground = self.climber.ground(state)
        self.tally.scattered = num_scattered(ground, state)
        if not ground.heights.isfinite().any() or is_flat(state.history):
            return
        if self.noise.adapt(state):
            self.tally.modes = []  # The climbs so far took noise for slope.
            self._climbs = []
        if self._is_out_of_calls(state):
            self.stop(state)
            return
        if self._repeat.is_out(state):
            return
        self._climbs = [climb.successor() for climb in self._climbs]
        for climb in list(self._climbs):
            self._advance(climb, ground, state)
        for row, image in self._mirrors.confirmed(ground, state):
            if not self._is_covered(ground.latent[row], float(ground.heights[row])):
                self._begin(row, math.sqrt(state.dim) * image.root, ground, state)
        if self.tally.modes:
            self._carry_on(ground, state)
        else:
            self._find_first_mode(ground, state)

    def restore(self, state: RunState) -> None:
        """Work out from a stored run's labels which climbs it made, and what they found."""
        history, ground = state.history, self.climber.ground(state)
        labels = [history.stages[index].label for index in history.stage.tolist()]
        for label in dict.fromkeys(label for label in labels if label.startswith(CLIMB)):
            own = history.labelled(label)
            row = int(ground.heights.where(own, -torch.inf).argmax())
            top, height = ground.latent[row], float(ground.heights[row])
            number = self.tally.begin(history.latent[own][0])
            mode = self.tally.holder(top, height) or self.climber.recall(row, ground, state)
            if mode is None and label == labels[-1]:
                region = self._ball(top, _spacing(history.latent[own], top), state)
                self._climbs.append(self.climber.climb(label, region, height, alone=number > 1))
            else:
                # One that ended short of a mode had been seen to head for a known one.
                self.tally.end(mode or next(iter(self.tally.heavy()), None), int(own.sum()))
        self.noise.adapt(state)
        if self.tally.modes and history.labelled(REFINE.label).any():
            searched = sum(label.startswith(CLIMB) for label in labels) + num_scattered(ground, state)
            self.tally.complete = searched < self._share * Budget.of(state).total
            self.tally.rugged, self.tally.scattered, self._climbs = True, num_scattered(ground, state), []
            # A harder search may be wanted than the run had.
            self.active = self.tally.scattered < self._scatter_size(state) and self._can_reopen(state)

    def follow_leads(self, refined: Refined, state: RunState) -> None:
        """Take up the search again where refining has left a high point unexplained, or hints at a mode."""
        self._refined, ground = refined, self.climber.ground(state)
        overlooked = self._overlooked(refined, ground)
        if (overlooked is not None and self._recall(overlooked, ground, state)) or not self._can_reopen(
            state
        ):
            return
        top, best = float(ground.heights.max()), ground.latent[ground.heights.argmax()]
        above_all = top > self.tally.top + full_depth(state.dim) + 3 * self.noise.sd
        if self._repeat.is_out(state):
            self.active = True
        elif above_all and not self._is_covered(best, top):
            self._begin_at_best(ground, state)
        elif overlooked is not None:
            self._begin_late(Hint(row=overlooked, radius=SETTINGS.neighbourhood), refined, ground, state)
        elif refined.is_mature and not self.tally.inherited:
            self._look_around(refined, ground, state)

    def resume(self, state: RunState) -> None:
        """Go on with a search that was cut short, now with all the calls that are left."""
        if not self._affords_climb(state) or self._is_in_vain():
            self._share = 1.0
        self._carry_on(self.climber.ground(state), state)
        if not self.active:
            self.tally.complete = True  # No start is left to try.

    def stop(self, state: RunState) -> None:
        """End the search now. A climb that is among the highest counts as having arrived."""
        if not self._climbs and not self.tally.modes:
            self._begin_at_best(self.climber.ground(state), state)
        for climb in sorted(self._climbs, key=lambda climb: -climb.height):
            self._end(climb, None if self._trails(climb) else climb.mode())
        self.active = False

    def _overlooked(self, refined: Refined, ground: Ground) -> int | None:
        """The row of the highest given point that no mode, draw or climb accounts for."""
        leads = refined.overlooked & untried(ground.latent, torch.stack(self.tally.starts))
        for mode in self.tally.modes:
            leads &= mode.frame.radius(ground.latent) > full_radius(ground.latent.shape[1])
        return int(ground.heights.where(leads, -torch.inf).argmax()) if leads.any() else None

    def _look_around(self, refined: Refined, ground: Ground, state: RunState) -> None:
        """Follow the hints that need the modes' true shapes."""
        tally, frames = self.tally, refined.frames
        self._separate = count_separate(frames)
        if tally.rugged or len(tally.starts) > 1:
            self._mirrors.reflect(frames, ground, state)
        if not tally.rugged and self.climber.looks_around(state):
            self._shells.surround(frames, math.ceil(self._effort), state)
        self.active = self._is_busy(state)
        hint = self.climber.late_hint(frames, ground, torch.stack(tally.starts), state)
        self._begin_late(hint, refined, ground, state)

    def _begin_late(self, hint: Hint, refined: Refined, ground: Ground, state: RunState) -> None:
        if hint.row is not None and self.tally.late_climbs <= self._effort * len(refined.frames):
            self.tally.late_climbs += 1
            self._begin(hint.row, hint.radius, ground, state)

    def _is_covered(self, latent: Tensor, height: float) -> bool:
        """Whether a point, `(d,)`, lies among the draws of the refined emulator."""
        refined = self._refined
        return refined is not None and bool(refined.covers(latent[None], latent.new_tensor([height])))

    def _budget(self, state: RunState) -> Budget:
        return Budget.of(state, self._reserved)

    def _affords_climb(self, state: RunState) -> bool:
        """Whether one more climb like those so far would end within the search's share of the budget."""
        budget = self._budget(state)
        return budget.spent_share + self.tally.typical_calls / max(budget.total, 1) < SETTINGS.search_share

    def _can_reopen(self, state: RunState) -> bool:
        return self._budget(state).left >= SETTINGS.checks_to_reopen * self.climber.check_size(state)

    def _is_out_of_calls(self, state: RunState) -> bool:
        held_back = 0 if self._share == 1 else 2 * self.climber.check_size(state)
        return self._budget(state).left <= held_back

    def _room(self, state: RunState) -> int:
        """How many climbs the calls that are out at once can serve."""
        return max(
            round(self._width / max(SETTINGS.calls_per_climb * state.dim, SETTINGS.least_calls_per_climb)), 1
        )

    def _scatter_size(self, state: RunState) -> int:
        """Where there are two modes there may well be more, so each further one buys more points."""
        others = max(
            0 if self.tally.rugged else min(self._separate - 1, SETTINGS.most_scatterings), self.tally.sparse
        )
        size = self.climber.start_size(state) * self._effort * (1 + SETTINGS.scatter_per_mode * others)
        room = SETTINGS.scatter_share * self._budget(state).total
        return max(int(min(size, room)), self.climber.start_size(state))

    def _advance(self, climb: Climb, ground: Ground, state: RunState) -> None:
        climb.advance(ground, state, self.noise.sd)
        if climb.is_stuck and not self._trails(climb):
            self.noise.begin(climb.region, state)
        spent = self._budget(state).spent_share
        if climb.arrived:
            self._end(climb, climb.mode())
        elif climb.calls and (joined := self._joined(climb)) is not None:
            self._end(climb, joined)
        elif self._trails(climb) and (spent > self._share + SETTINGS.chase_share or self._is_in_vain()):
            self._end(climb, None)

    def _find_first_mode(self, ground: Ground, state: RunState) -> None:
        scattered = self.tally.scattered >= self.climber.start_size(state)
        if scattered and not self._climbs and not self.noise.is_out(state):
            self._begin_at_best(ground, state)
        # Idle workers may as well make the later climbs now: a wide batch does little for one climb.
        room = min(self._room(state), SETTINGS.first_climbs)
        while not self.tally.modes and 0 < len(self._climbs) == len(self.tally.starts) < room:
            if (hint := roaming_hint(ground, torch.stack(self.tally.starts), state)).row is None:
                break
            self._begin(hint.row, hint.radius, ground, state)

    def _carry_on(self, ground: Ground, state: RunState) -> None:
        """Start climbs from the best hints left, or end the search if the ground or the budget says so."""
        tally = self.tally
        if not tally.inherited and len(self._climbs) < self._room(state):
            best = state.history.latent[heights(state.history, ()).argmax()]
            self.noise.begin(replace(tally.heavy()[0].frame, centre=best), state)
            affordable = self._share == 1 or self._affords_climb(state)
            while len(self._climbs) < self._room(state):
                hint = self.climber.hint(tally.modes, ground, torch.stack(tally.starts), state)
                tally.weigh(hint, self._patience, self._is_guessed(state))
                enough = tally.returns_wanted <= len(self._climbs) or (self._share == 1 and tally.settled)
                if hint.row is None or enough or not affordable or self._is_in_vain():
                    break
                self._begin(hint.row, hint.radius, ground, state)
        self.active = self._is_busy(state)

    @property
    def _errands(self) -> tuple[Errand, ...]:
        return self._repeat, self.noise, self._mirrors, self._shells

    def _is_busy(self, state: RunState) -> bool:
        scattering = not self.tally.inherited and self.tally.scattered < self._scatter_size(state)
        return bool(self._climbs) or scattering or any(errand.is_out(state) for errand in self._errands)

    @property
    def _patience(self) -> float:
        """Noise ends climbs early and at false modes, so it takes more of them."""
        return max(self._effort, 2 if self.noise.matters else 0)

    def _is_guessed(self, state: RunState) -> bool:
        """Whether the only mode lies where the user said, and no harder search was asked for."""
        if self._guess is None or len(self.tally.modes) > 1 or self._effort > 1:
            return False
        radius = self._guess.radius(self.tally.modes[0].frame.centre[None])
        return bool(radius < SETTINGS.near_guess * math.sqrt(state.dim))

    def _is_in_vain(self) -> bool:
        return self.tally.is_in_vain(sum(climb.calls for climb in self._climbs)) and self._share < 1

    def _trails(self, climb: Climb) -> bool:
        return climb.height < self.tally.top - bulk_depth(len(climb.start))

    def _begin_at_best(self, ground: Ground, state: RunState) -> None:
        row, given = int(ground.heights.argmax()), state.history.labelled(GIVEN.label)
        if given[row] and self._recall(row, ground, state):
            return
        known = [mode.frame for mode in self.tally.modes] + ([self._guess] if self._guess else [])
        reach = math.sqrt(state.dim)
        around = [
            frame
            for frame in known
            if frame.radius(ground.latent[row, None]) < SETTINGS.borrowed_shape * reach
        ]
        radius = min(SETTINGS.first_radius * reach, _spacing(ground.latent[given], ground.latent[row]))
        root = reach * around[0].flattened(()).root if around else radius
        self._begin(row, root, ground, state, alone=False)

    def _recall(self, row: int, ground: Ground, state: RunState) -> bool:
        """Take over the mode at a given point, if earlier work has climbed it. That work was a search too."""
        if (mode := self.climber.recall(row, ground, state)) is None:
            return False
        self.tally.inherit(mode, ground.latent[row])
        self.active = bool(self._climbs)
        return True

    def _begin(
        self, row: int, size: Tensor | float, ground: Ground, state: RunState, alone: bool = True
    ) -> None:
        label = f"{CLIMB} {self.tally.begin(ground.latent[row])}"
        region = self._ball(ground.latent[row], size, state)
        self._climbs.append(self.climber.climb(label, region, float(ground.heights[row]), alone))
        self._climbs[-1].advance(ground, state, self.noise.sd)
        self.active = True

    def _joined(self, climb: Climb) -> Mode | None:
        """The mode that this climb is now sure to reach, if it has met one or its draws."""
        # A late climb begins where a known mode's slope all but explains the value, so that cannot end it.
        if not self.tally.late_climbs and (mode := next(filter(climb.heads_for, self.tally.modes), None)):
            return mode
        if self.tally.modes and self._is_covered(centre := climb.region.centre, climb.height):
            return min(self.tally.modes, key=lambda mode: float(mode.frame.offsets(centre[None]).norm()))
        return None

    def _end(self, climb: Climb, mode: Mode | None) -> None:
        self._climbs.remove(climb)
        self.tally.end(mode, climb.calls)

    @staticmethod
    def _ball(centre: Tensor, size: Tensor | float, state: RunState) -> Frame:
        root = size if isinstance(size, Tensor) else torch.full_like(centre, size).diag()
        return Frame(centre, root, state.target.periodic, state.target.periodic)


def _spacing(latent: Tensor, centre: Tensor) -> float:
    """The radius around `centre` that holds enough of these points for a gradient."""
    gaps = (latent - centre).norm(dim=1).sort().values
    return min([*gaps[gaps > 0][len(centre) : len(centre) + 1].tolist(), math.sqrt(len(centre))])
