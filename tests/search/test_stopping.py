"""The tally of where climbs have ended, and the rule that says when there have been enough."""

import itertools

import numpy as np
import pytest
import torch

from torchis.core.frame import Frame
from torchis.search import stopping
from torchis.search.climb import Climb, LocalFit
from torchis.search.stopping import Basin, Ends


def basin(place, height=0.0):
    return Basin(Frame(torch.tensor([place, 0.0]).double(), 0.01 * torch.eye(2).double()), height)


def after(*basins):
    ends = Ends([0, 1])
    for each in basins:
        ends = ends.after(each, independent=True)
    return ends


def wanted(ends, blindness=1.0, fits_badly=False, effort=1.0):
    return ends.starts_wanted(blindness, fits_badly, effort)


def test_ends_on_one_peak_are_one_basin_which_the_highest_stands_for():
    ends = after(basin(0), basin(1), basin(0.02, -0.5), basin(0.01, 3), None)
    assert ends.starts == 5
    assert [(each.height, each.visits) for each in ends.heavy()] == [(3, 3), (0, 1)]
    assert ends.after(basin(2), independent=False).starts == 5


def test_a_wide_low_basin_may_outweigh_a_high_narrow_one():
    wide = Basin(Frame(torch.tensor([9.0, 0]).double(), torch.eye(2).double()), -2.0)
    ends = after(basin(0), wide, basin(1, -20))
    assert [each.height for each in ends.heavy()] == [-2, 0]


@pytest.mark.parametrize(("heavy", "light"), [(1, 0), (2, 0), (1, 3), (4, 2)])
@pytest.mark.parametrize("blindness", [1.0, 0.3])
def test_the_starts_are_the_fewest_that_meet_the_rule_of_boender_and_rinnooy_kan(heavy, light, blindness):
    basins = [basin(i, 0 if i < heavy else -30) for i in range(heavy + light)]
    found = len(basins)

    def unseen_heavy_share(n):
        return blindness * found * (found + 1) / (n * (n - 1)) * heavy / (found + 1)

    fewest = next(n for n in itertools.count(2) if unseen_heavy_share(n) <= stopping._TOLERATED_SHARE)
    assert wanted(after(*basins, *basins), blindness) == fewest


def test_a_lucky_find_a_bad_fit_and_more_effort_each_ask_for_more_starts():
    twice = after(basin(0), basin(0), basin(1), basin(1))
    assert wanted(after(basin(0), basin(0), basin(1))) > wanted(twice)
    assert wanted(twice, fits_badly=True) > wanted(twice)
    assert wanted(twice, effort=3) == pytest.approx(3 * wanted(twice), abs=3)


def test_only_a_survey_that_resolves_the_prior_lets_one_start_do_and_not_if_more_effort_is_asked():
    assert wanted(after(basin(0)), blindness=0.0) == 1
    assert wanted(after(basin(0)), blindness=0.0, effort=2) > wanted(after(basin(0), basin(0)))


@pytest.mark.parametrize(("blindness", "trials"), [(1.0, 8), (0.0, 20)])
def test_the_smallest_basin_is_hit_nine_times_in_ten(blindness, trials):
    share = after(*[basin(0)] * 8).smallest_basin(blindness, draws=20)
    hit = (np.random.default_rng(0).random((10_000, trials)) < share).any(1)
    assert hit.mean() == pytest.approx(0.9, abs=4 * 0.003)


def test_ends_that_the_emulator_has_on_one_peak_count_as_one_basin():
    ends = after(basin(0), basin(1, 1.0), basin(2), basin(3, -30))
    merged = ends.merged(dict(zip(ends.heavy(), [0, 0, 0], strict=True)))
    assert sorted((each.height, each.visits) for each in merged.basins) == [(-30, 1), (1, 3)]
    assert wanted(merged) == 11 < wanted(ends)


def aiming_at_zero(height):
    region, peak = basin(1).frame, basin(0).frame
    fit = LocalFit(peak, -height, 0.5, region.root[:0], 0, True, 3, region)
    return Climb("climb 2", region, height, alone=True, fit=fit, calls=4, succeeded=True)


def test_a_climb_that_aims_at_a_basin_ends_there_unless_it_may_be_on_another_peak():
    lone, two = after(basin(0)), after(basin(0), basin(-2, -50))
    assert lone.foresee(aiming_at_zero(-30), fits_badly=False) is lone.basins[0]
    assert two.foresee(aiming_at_zero(-30), fits_badly=True) is two.basins[0]
    assert lone.foresee(aiming_at_zero(-30), fits_badly=True) is None
    assert lone.foresee(aiming_at_zero(-1), fits_badly=False) is None
