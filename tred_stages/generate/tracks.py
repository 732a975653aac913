"""Follow particles and their delta rays through the argon, and record their steps."""

import numpy as np

from tred_stages.generate.box import Box
from tred_stages.generate.legs import next_leg
from tred_stages.generate.particles import LIGHT_SPEED, PARTICLE, STEP, Rows
from tred_stages.generate.species import SPECIES

_SHORTEST_CROSSING = 1e-9  # cm; a particle with less argon before it misses the box


class Tracks:
    """The tracks of some events. Row n of `births` and of `ends` is the particle numbered n."""

    def __init__(self, box: Box, random: np.random.Generator) -> None:
        self.box, self.random = box, random
        self.births, self.ends = np.zeros(0, PARTICLE), np.zeros(0, PARTICLE)
        self._steps = [np.zeros(0, STEP)]

    def steps(self) -> Rows:
        """All steps so far. Each particle's steps are in the order in which it took them."""
        return np.concatenate(self._steps)

    def add(self, particles: Rows) -> Rows:
        """Record the birth of `particles`, and return them with their numbers."""
        numbered = particles.copy()
        numbered["number"] = len(self.births) + np.arange(len(particles))
        self.births = np.concatenate([self.births, numbered])
        self.ends = np.concatenate([self.ends, numbered])
        return numbered

    def shoot(self, particles: Rows) -> Rows:
        """`add` new particles, and `follow` them."""
        return self.follow(self.add(particles))

    def follow(self, particles: Rows) -> Rows:
        """Move numbered particles until they stop, leave the box or use up their `path_left`.

        Returns the particles at those ends.
        """
        waiting = self._entered(particles)
        while len(waiting):
            # Electrons come last, so that the delta rays of all others move together.
            codes = np.abs(waiting["pdg"])
            now = codes == codes.max()
            leg = next_leg(SPECIES[codes.max()], waiting[now], self.box, self.random)
            self._steps.append(leg.steps)
            self.ends[leg.ends["number"]] = leg.ends
            unfinished = leg.ends[leg.ends["path_left"] > 0]
            waiting = np.concatenate([waiting[~now], unfinished, self.add(leg.rays)])
        return self.ends[particles["number"]]

    def _entered(self, particles: Rows) -> Rows:
        """The particles that are in the box or fly into it, at their first place inside."""
        enter, leave = self.box.crossing(particles["position"], particles["direction"])
        arrives = leave - enter > _SHORTEST_CROSSING
        inside, flight = particles[arrives], enter[arrives]
        inside["position"] += inside["direction"] * flight[:, None]
        for code in np.unique(np.abs(inside["pdg"][flight > 0])):
            own = np.abs(inside["pdg"]) == code
            speed = SPECIES[code].beta(inside["energy"][own]) * LIGHT_SPEED
            inside["time"][own] += flight[own] / speed
        return inside
