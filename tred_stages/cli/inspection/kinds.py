"""Tell the kind of a file from its content, and describe it."""

from collections.abc import Iterable
from pathlib import Path

from tred_stages.cli.inspection import Facts, descriptions, results, wires
from tred_stages.cli.inspection.descriptions import segment_facts
from tred_stages.cli.inspection.hits import hit_facts
from tred_stages.errors import InputError
from tred_stages.files.reading import decode, first_bytes, read_json, read_yaml
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.edepsim.csv import CsvTable
from tred_stages.formats.edepsim.hdf5 import Hdf5Table, open_hdf5
from tred_stages.formats.hits.reader import holds_hits, names_hits
from tred_stages.formats.larndsim.channels import lists_chips
from tred_stages.formats.segments import table_type
from tred_stages.formats.wirecell.deposits import JsonDeposits, NpzDeposits
from tred_stages.formats.wirecell.json_file import refuse_text_table

_YAML_SUFFIXES = (".yaml", ".yml")


def describe(path: Path) -> Facts:
    """What a file or a result folder holds. A file that a run would refuse is refused."""
    if path.is_dir():
        return results.store(path) if (path / "zarr.json").exists() else results.folder(path)
    if path.suffix.lower() in _YAML_SUFFIXES:
        return _yaml(path)
    kind = table_type(path)
    if kind is Hdf5Table:
        with open_hdf5(path) as file:
            has_segments = "segments" in file or "tracks" in file
            if not has_segments and holds_hits(file):
                return hit_facts(path)
            if not has_segments and ("format_version" in file.attrs or "packets" in file):
                return results.datasets(file)
    if kind is NpzDeposits:
        arrays = ArrayFile(path, bare="response")
        names = arrays.names
        if "response" in names:
            return descriptions.pixel_response(path)
        if "displacement" in names or {"x", "y", "z", "field"} <= set(names):
            return descriptions.distortion(path)
        if {"keys", "values"} <= set(names):
            return descriptions.channel_values(path)
        if {"tick0", "charge"} <= set(names):
            return results.waveforms(path)
        if facts := wires.frames(arrays):
            return facts
    if kind is CsvTable:
        refuse_text_table(path)
    is_list = kind is CsvTable and decode(first_bytes(path, 4096)).lstrip().startswith("[")
    if (kind is JsonDeposits or is_list) and (facts := _json(path)):
        return facts
    return hit_facts(path) if kind is CsvTable and names_hits(path) else segment_facts(path)


def _yaml(path: Path) -> Facts:
    names = {str(name).lower() for name in read_yaml(path)}
    if "chip_channel_to_position" in names:
        return descriptions.layout(path)
    if _names_chips(names):
        return descriptions.bad_channels(path)
    return descriptions.properties(path) if "tpc_offsets" in names else descriptions.config(path)


def _names_chips(names: Iterable[str]) -> bool:
    return any(name.lower() == "all" or name.replace("-", "").isdecimal() for name in names)


def _json(path: Path) -> Facts | None:
    """Describe a JSON file that holds no deposits."""
    tree = read_json(path)
    if not isinstance(tree, dict):
        if any(isinstance(entry, dict) and "amps" in entry for entry in tree):
            return wires.noise(path, tree)
        if tree and lists_chips(tree):
            return descriptions.bad_channels(path)
        tree = {}
    if "depos" in tree:
        return None
    if "FieldResponse" in tree:
        return wires.response(path)
    if "Store" in tree:
        return wires.geometry(path)
    if "format_version" in tree and path.name == "summary.json":
        return results.folder(path.parent)
    if _names_chips(tree):
        return descriptions.bad_channels(path)
    raise InputError(
        f"{path}: JSON of no known kind: expected deposits, wires, a field response, noise "
        "spectra or bad channels"
    )
