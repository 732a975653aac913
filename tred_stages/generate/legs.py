"""Move many particles along one leg of their tracks, with all steps made at once.

A leg is a stretch of track that usually reaches to the particle's stop, or out of the argon. Its
steps are laid out as if the particle always lost the mean energy, so no step waits for the one
before it. Each step then draws its real loss. A leg on which the particle stops is stretched,
lengths and losses alike, until the losses add up to the particle's energy: dE/dx stays as it was
drawn, and the range straggles.
"""

from dataclasses import dataclass

import numpy as np

from tred_stages.generate.box import Box
from tred_stages.generate.collisions import draw_losses
from tred_stages.generate.directions import highland_variance, knocked_on, scattered
from tred_stages.generate.particles import LIGHT_SPEED, STEP, Rows
from tred_stages.generate.species import ELECTRON, Array, Species

_LONGEST_STEP, _LAST_STEP = 0.4, 0.025  # cm
_STEPS_PER_FOLD = 2  # further steps, each time that the residual range shrinks by the factor e
# A leg is this much longer than the straight way out of the argon, since tracks bend.
_DETOUR, _SPARE = 1.1, 10.0  # a factor, and cm
_MOST_OF_RANGE = 0.7  # a leg that would cover more of the range goes to the particle's stop
_NO_PATH = 1e-6  # cm


@dataclass(frozen=True)
class Leg:
    """What particles did on one leg."""

    steps: Rows
    rays: Rows  # the delta rays, which have no numbers yet
    ends: Rows  # the particles afterwards; `path_left` is 0 for those that are finished


class _Layout:
    """Tells which track each step belongs to, when the steps of many tracks are in one array."""

    def __init__(self, counts: Rows) -> None:
        self.track = np.repeat(np.arange(len(counts)), counts)
        self.first = counts.cumsum() - counts
        self.position = np.arange(len(self.track)) - self.first[self.track]

    def before(self, values: Rows) -> Rows:
        """For each step, the sum of `values` over the earlier steps of its track."""
        sums = values.cumsum(0) - values
        return sums - sums[self.first][self.track]

    def total(self, values: Rows) -> Rows:
        """For each track, the sum of `values` over its steps."""
        return np.add.reduceat(values, self.first)


def next_leg(species: Species, particles: Rows, box: Box, random: np.random.Generator) -> Leg:
    """Move particles of one species, which are in the box, until most have stopped or left."""
    whole_range = species.range(particles["energy"])
    way_out = box.crossing(particles["position"], particles["direction"])[1]
    reach = np.minimum(particles["path_left"], _DETOUR * way_out.clip(0) + _SPARE)
    stops = reach > _MOST_OF_RANGE * whole_range
    final_range = np.where(stops, 0, whole_range - reach)
    layout, upper, lower = _residual_ranges(species, whole_range, final_range)
    track, length = layout.track, upper - lower
    energy = species.energy((upper + lower) / 2)  # in the middle of each step

    # Draw each step's loss, and stretch the tracks that stop.
    mean = species.energy(upper) - species.energy(lower)
    losses = draw_losses(species, energy, length, mean, random)
    stops |= layout.total(losses.whole()) >= particles["energy"]
    stretch = np.where(
        stops[track], _stretch(layout, losses.whole(), energy, particles["energy"]), 1
    )
    length = length * stretch

    # Scatter the steps, and join them end to end in space and time.
    variance = highland_variance(species, energy, length)
    direction = scattered(particles["direction"][track], variance, layout.position, random)
    start = particles["position"][track] + layout.before(direction * length[:, None])
    beta = species.beta(energy)
    duration = length / (beta * LIGHT_SPEED)
    time = particles["time"][track] + layout.before(duration)

    # A track is cut where it first leaves the box, or has gone as far as it was to be followed.
    path_left = particles["path_left"][track] - layout.before(length)
    room = np.minimum(box.crossing(start, direction)[1], path_left)
    cut = room < length
    reached = layout.before(cut.astype(np.int64)) == 0
    share = (room / length).clip(0, 1) * reached

    steps = np.empty(len(track), STEP)
    steps["particle"] = particles["number"][track]
    steps["start"], steps["end"] = start, start + direction * (length * share)[:, None]
    steps["start_time"], steps["end_time"] = time, time + duration * share
    steps["energy"] = losses.local * stretch * share

    # A delta ray is born anywhere along its step, unless that part of the step was cut off.
    along = random.random(len(losses.ray_step))
    made = along < share[losses.ray_step]
    at, along = losses.ray_step[made], along[made]
    rays = particles[track[at]]
    rays["parent"], rays["pdg"], rays["path_left"] = rays["number"], ELECTRON.pdg, np.inf
    rays["energy"] = losses.ray_energy[made] * stretch[at]
    rays["position"] = start[at] + direction[at] * (length[at] * along)[:, None]
    rays["direction"] = knocked_on(direction[at], beta[at], rays["energy"], random)
    rays["time"] = time[at] + duration[at] * along

    # Each particle ends the leg where its last step ends.
    last = layout.first + layout.total(reached.astype(np.int64)) - 1
    lost = layout.total(steps["energy"]) + np.bincount(track[at], rays["energy"], len(particles))
    ends = particles.copy()
    ends["position"], ends["time"] = steps["end"][last], steps["end_time"][last]
    ends["direction"] = direction[last]
    ends["energy"] = np.where(stops & ~cut[last], 0, (particles["energy"] - lost).clip(0))
    further = (path_left - length)[last]
    ends["path_left"] = np.where(stops | cut[last] | (further < _NO_PATH), 0, further)
    return Leg(steps[share > 0], rays, ends)


def _stretch(layout: _Layout, loss: Array, energy: Array, initial: Array) -> Array:
    """For each step, a factor that makes its track's losses add up to the `initial` energy.

    `energy` is the particle's energy at each step. Steps at high energy are stretched most, since
    the hard collisions were there. This gives the range its straggling, and leaves the Bragg peak
    as it is.
    """
    track = layout.track
    rough = (initial / layout.total(loss))[track] ** (2 * energy / initial[track])
    return rough * (initial / layout.total(loss * rough))[track]


def _residual_ranges(species: Species, first: Array, last: Array) -> tuple[_Layout, Array, Array]:
    """Divide each track into steps, from the residual range `first` down to `last`, in cm.

    Returns the steps' layout, and the residual range at the start and at the end of each step.
    Steps shorten towards the stop, where the loss and the direction change fastest.
    """
    ranges = species.table_ranges
    steps_left = ranges / _LONGEST_STEP
    steps_left += _STEPS_PER_FOLD * np.log1p(ranges / (_STEPS_PER_FOLD * _LAST_STEP))
    bottom = np.interp(last, ranges, steps_left)
    span = np.interp(first, ranges, steps_left) - bottom
    counts = np.ceil(span).astype(np.int64)
    layout = _Layout(counts)
    track = layout.track
    remaining, stride = counts[track] - layout.position, (span / counts)[track]
    upper = np.interp(bottom[track] + stride * remaining, steps_left, ranges)
    lower = np.interp(bottom[track] + stride * (remaining - 1), steps_left, ranges)
    return layout, upper, lower
