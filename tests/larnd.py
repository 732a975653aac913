"""larnd-sim's geometry files: the real ones by preset, and small ones written here."""

import yaml

REAL = {
    "singlecube": ("singlecube", ["single_tile_layout-2.4.1"]),
    "module0": ("module0", ["multi_tile_layout-2.3.16"]),
    "2x2": ("2x2", [f"multi_tile_layout-2.{n}.16" for n in (4, 4, 5, 4)]),
    "fsd": ("2025/fsd", ["2025/multi_tile_layout-3.0.40_fsd_v2"]),
    "ndlar": ("ndlar-module", ["multi_tile_layout-3.0.40_NDLArModule_v2"]),
}


def real_files(data, name):
    """The settings that name the files for which a preset stands."""
    properties, layouts = REAL[name]
    return {
        "detector.properties": data / "geometry" / f"{properties}.yaml",
        "detector.layout": [data / "geometry" / f"{layout}.yaml" for layout in layouts],
    }


def small_layout(pitch=4.0):
    """Two anodes 20 cm apart, each of two tiles of 8 rows and 16 columns, one above the other."""
    sides = {1: (-100.0, -1), 2: (-100.0, 1), 3: (100.0, -1), 4: (100.0, 1)}
    return {
        "pixel_pitch": pitch,
        "chip_channel_to_position": {
            (11 + column // 8) * 1000 + row * 8 + column % 8: [column, row]
            for row in range(8)
            for column in range(16)
        },
        "tile_positions": {tile: [x, up * 4 * pitch, 0.0] for tile, (x, up) in sides.items()},
        "tile_orientations": {1: [1, 1, 1], 2: [1, -1, 1], 3: [-1, 1, -1], 4: [-1, -1, -1]},
        "tile_indeces": {1: [1, 1], 2: [1, 2], 3: [2, 1], 4: [2, 2]},
        "tile_chip_to_io": {
            tile: dict.fromkeys((11, 12), (tile + 1) // 2 * 1000 + tile) for tile in sides
        },
    }


def small_properties():
    """Two modules, at z = 0 and 50 cm."""
    return {
        "tpc_offsets": [[0, 0, 0], [0, 0, 50]],
        "drift_length": 10,
        "discrimination_threshold": 7000,
        "v_cm": 288,
        "v_ref": 1300,
        "tile_map": [[[1, 2]], [[3, 4]]],
        "module_to_io_groups": {1: [1, 2], 2: [7, 5]},
    }


def small_files(folder, properties=(), layout=()):
    """The settings for a small detector, with some entries replaced, or left out by None."""
    settings = {}
    trees = {"properties": small_properties(), "layout": small_layout()}
    for (name, tree), changes in zip(trees.items(), (properties, layout), strict=True):
        entries = {key: v for key, v in (tree | dict(changes)).items() if v is not None}
        settings[f"detector.{name}"] = folder / f"{name}.yaml"
        settings[f"detector.{name}"].write_text(yaml.dump(entries, Dumper=yaml.SafeDumper))
    return settings


def decoder(settings):
    """(io group, io channel, chip, channel) to (x of the anode, y, z), by tile positions in mm."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    properties = yaml.load(settings["detector.properties"].read_text(), loader)
    paths = settings["detector.layout"]
    paths = paths if isinstance(paths, list) else [paths]
    layouts = {path: yaml.load(path.read_text(), loader) for path in set(paths)}
    tiles = {}
    for module, groups in properties["module_to_io_groups"].items():
        layout = layouts[paths[(module - 1) % len(paths)]]
        far = [max(at) for at in zip(*layout["chip_channel_to_position"].values(), strict=True)]
        for tile, chips in layout["tile_chip_to_io"].items():
            for chip, io in chips.items():
                tiles[groups[io // 1000 - 1], io % 1000, chip] = module, layout, tile, far

    def decode(group, io_channel, chip, channel):
        module, layout, tile, far = tiles[group, io_channel, chip]
        column, row = layout["chip_channel_to_position"][int(chip) * 1000 + int(channel)]
        x, y, z = layout["tile_positions"][tile]
        _, along_y, along_z = layout["tile_orientations"][tile]
        y += (row - far[1] / 2) * layout["pixel_pitch"] * along_y
        z += (column - far[0] / 2) * layout["pixel_pitch"] * along_z
        centre = properties["tpc_offsets"][module - 1]
        return [mm / 10 + cm for mm, cm in zip((x, y, z), centre, strict=True)]

    return decode
