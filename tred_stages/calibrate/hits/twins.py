"""Simulate twins: muons that follow the same lines as the measured stretches of track."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from tred_stages.calibrate.hits.anodes import HIT, Anodes, Array
from tred_stages.calibrate.hits.tracks import Sample, lengths, select
from tred_stages.chain import Chain, Ledger
from tred_stages.devices import choose_device
from tred_stages.errors import InputError
from tred_stages.generate.cosmics import crossing_muons
from tred_stages.generate.seeds import generator
from tred_stages.resolve import Setup, resolve
from tred_stages.settings.load import load_settings

Changes = Mapping[str, float]  # of settings, by their dotted names
_BATCH = 3000.0  # cm of track whose current is held at one time
_OVERHANG = 0.2  # cm by which a muon goes on beyond its last hits
_KEPT_RESPONSES = 3
# More twins would not help, as the measured tracks' own scatter decides the errors.
_MOST_COPIES = 4


def copies_for(stretches: Array, length: float) -> int:
    """How many twins of each stretch make about `length` cm."""
    return int(np.clip(round(length / lengths(stretches).sum()), 1, _MOST_COPIES))


class Simulator:
    """Simulates muons in the detector of the settings, without its masked pixels."""

    def __init__(self, setup: Setup, masked: Array, advance: Callable[[float], None]) -> None:
        """`advance` is told what share of a call to `twins` is done."""
        self.setup, self.anodes, self._masked = setup, Anodes(setup), masked
        self._advance, self._solved = advance, dict[object, Chain]()

    def twins(self, stretches: Array, copies: int, variants: Sequence[Changes]) -> list[Sample]:
        """For each variant, the selection from `copies` muons along each stretch.

        Event `n * copies + k` is a twin of stretch n. All variants have the same muons and noise,
        and those that differ only in the readout share one current.
        """
        chains = [self._chain(changes) for changes in variants]
        sharing: dict[object, list[int]] = {}
        for number, changes in enumerate(variants):
            before = sorted(each for each in changes.items() if not each[0].startswith("readout."))
            sharing.setdefault(tuple(before), []).append(number)

        lines = np.repeat(stretches, copies)
        muons = crossing_muons(*self._ends(lines), generator(self.setup.settings.seed))
        batch = (lengths(lines).cumsum() // _BATCH)[muons["event"]]
        tables: list[list[Array]] = [[] for _ in variants]
        done = 0.0
        for rows in (batch == number for number in np.unique(batch)):
            arrays = {name: column[rows] for name, column in muons.items()}
            for numbers in sharing.values():
                read = _hits([chains[n] for n in numbers], arrays, len(lines))
                for number, table in zip(numbers, read, strict=True):
                    tables[number].append(table)
                done += float(rows.sum()) / len(rows) * len(numbers) / len(variants)
                self._advance(done)
        return [self._selected(*each) for each in zip(chains, tables, variants, strict=True)]

    def _chain(self, changes: Changes) -> Chain:
        """The chain with changed settings. The response is solved again only if it changes."""
        setup = resolve(load_settings(self.setup.settings, changes, {"export.truth": False}))
        key = tuple(each for each in changes.items() if each[0].startswith("response."))
        solved = self._solved.pop(key, None) or Chain.of(
            setup, choose_device(setup.settings.device)
        )
        self._solved = dict([*self._solved.items(), (key, solved)][-_KEPT_RESPONSES:])
        return solved.sharing(setup)

    def _ends(self, lines: Array) -> tuple[Array, Array]:
        """Where the muons begin and end, in the detector's coordinates."""
        beyond = (lines["end"] - lines["start"]) * (_OVERHANG / lengths(lines))[:, None]
        ends = lines["start"] - beyond, lines["end"] + beyond
        for end in ends:
            end[:, 0] = self.anodes.x[lines["tpc"]] - self.anodes.drift[lines["tpc"]] * end[:, 0]
        return ends

    def _selected(self, chain: Chain, tables: list[Array], changes: Changes) -> Sample:
        table, anodes = np.concatenate(tables), Anodes(chain.setup)
        hits, tpc = np.zeros(len(table), HIT), table["tpc"]
        hits["event"], hits["tpc"], hits["t"] = table["event_id"], tpc, table["t"]
        hits["pixel"] = anodes.pixel(tpc, np.column_stack([table["iy"], table["iz"]]))
        hits["charge"] = anodes.dithered(tpc, anodes.charge(hits, table["adc"]))
        sample = select(hits[~self._masked[hits["pixel"]]], anodes)
        if sample is None or not len(sample.stretches):
            tried = "".join(f", {name} = {value:.4g}" for name, value in changes.items())
            raise InputError(
                f"too few tracks: no simulated muon passes the selection with these settings{tried}"
                "; check readout.threshold and transport.lifetime"
            )
        return sample


@torch.inference_mode()
def _hits(chains: list[Chain], segments: dict[str, Array], events: int) -> list[Array]:
    """The hits that each chain's readout makes of the current of the first chain."""
    pieces = chains[0].pieces([segments], (0, events), "", Ledger())
    currents = [list(branch.induced(pieces[branch.number])) for branch in chains[0].branches]
    tables = []
    for chain in chains:
        parts = [p for b in chain.branches for p in b.read(currents[b.number], "", Ledger())]
        tables.append(chain.tables([(pieces, parts)])["hits"])
    return tables
