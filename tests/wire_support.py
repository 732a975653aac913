"""A small wire detector and a response, written as Wire-Cell's files, and a dense reference."""

import bz2
import json

import numpy as np

from tests.reference import effective_charge

PROTODUNE = {"detector.name": "protodune-sp"}
SIZE, GAP, PITCH, ANODE = 20.0, 0.5, 0.5, 40.0  # cm
WRAP = 24  # channels of each induction view, on each anode
SPEED, PLANE = 0.15, 3.0  # cm/µs, cm


def real_files(data):
    return PROTODUNE | {
        "detector.wires": data / "wirecell" / "protodune-wires-larsoft-v4.json.bz2",
        "response.file": data / "wirecell" / "dune-garfield-1d565.json.bz2",
    }


def write_json(path, tree):
    text = json.dumps(tree).encode()
    path.write_bytes(bz2.compress(text) if path.suffix == ".bz2" else text)
    return path


def wires_tree(anodes=(-ANODE, ANODE), gap=GAP):
    """Square anodes at these x with two faces each. U and V wrap, also to the other face."""
    store = {name: [] for name in ("anodes", "faces", "planes", "wires", "points")}

    def add(kind, **fields):
        store[f"{kind.lower()}s"].append({kind: fields})
        return len(store[f"{kind.lower()}s"]) - 1

    def point(x, y, z):
        return add("Point", x=10 * x, y=10 * y, z=10 * z)

    def plane(anode, x, face, view):
        wires, side = [], 1 - 2 * face
        x += side * (3 - view) * gap
        step = PITCH * (2**0.5 if view < 2 else 1)
        for number, place in enumerate(np.arange(step / 2, SIZE * (2 if view < 2 else 1), step)):
            low, high = max(0, place - SIZE), min(SIZE, place)
            ends = [(low, high), (high, low)] if view < 2 else [(0, place), (SIZE, place)]
            ends = [(y, SIZE - z if (view == 1) != face else z) for y, z in ends]
            channel = 100 * view + ((number + 7 * face) % WRAP if view < 2 else 50 * face + number)
            tail, head = (point(x, *end) for end in ends)
            wires.append(add("Wire", channel=1000 * anode + channel, tail=tail, head=head))
        return add("Plane", ident=view, wires=wires)

    for anode, x in enumerate(anodes):
        faces = [[plane(anode, x, face, view) for view in range(3)] for face in range(2)]
        add("Anode", ident=anode, faces=[add("Face", planes=planes) for planes in faces])
    return {"Store": store}


def split_tree(shared=0):
    """One face at x = 39.5 as anodes 7 and 8, which share U and V. W is split at z = 10.

    Each has `shared` W wires more, from beyond that.
    """
    store = (tree := wires_tree((ANODE,)))["Store"]
    u, v, w = store["faces"][1]["Face"]["planes"]
    wires = store["planes"][w]["Plane"]["wires"]
    store["anodes"], store["faces"] = [], []
    for number, half in enumerate((wires[: 20 + shared], wires[20 - shared :])):
        store["planes"].append({"Plane": {"ident": 2, "wires": half}})
        store["faces"].append({"Face": {"planes": [u, v, len(store["planes"]) - 1]}})
        store["anodes"].append({"Anode": {"ident": 7 + number, "faces": [number]}})
    return tree


def toy_current(view, offset, time):
    """Electrons per µs on a wire, from one that starts `offset` pitches from it."""
    pull = (time - (PLANE - (2 - view) * GAP) / SPEED - offset**2 / 4) / 0.8
    bell = np.exp(-(pull**2) / 2) / (0.8 * np.sqrt(2 * np.pi))
    return bell * (1 if view == 2 and abs(offset) < 0.5 else -pull / (2 + 8 * offset**2))


def response_tree(planes=3):
    """Five wires, with `toy_current`, in 300 ticks of about 0.1 µs."""
    time = (np.arange(300) + 0.5) * 0.1

    def path(view, wire, start):
        inside = wire + max(start, -0.5 + 1e-9)
        array = {"shape": [300], "elements": (-toy_current(view, inside, time) / 1000).tolist()}
        return {"PathResponse": {"pitchpos": 4.71 * (wire + start), "current": {"array": array}}}

    entries = [
        {
            "planeid": view,
            "location": 10 * GAP * (2 - view),
            "pitch": 4.71,
            "paths": [path(view, n, s) for n in range(-2, 3) for s in np.linspace(-0.5, 0, 6)],
        }
        for view in range(planes)
    ]
    grid = {"origin": 10 * PLANE, "period": 99.999, "speed": SPEED / 100, "tstart": 0.0}
    return {"FieldResponse": grid | {"planes": [{"PlaneResponse": entry} for entry in entries]}}


def small_files(folder, anodes=(-ANODE, ANODE)):
    return {
        "detector.name": "protodune-sp",
        "detector.wires": write_json(folder / "wires.json.bz2", wires_tree(anodes)),
        "response.file": write_json(folder / "response.json", response_tree()),
    }


def file_cells(tree, view):
    """A file's charge per tick [sub-cells of all wires' regions, ticks], from its paths."""
    response = tree["FieldResponse"]
    paths = response["planes"][view]["PlaneResponse"]["paths"]
    edges = -response["period"] * np.array(
        [path["PathResponse"]["current"]["array"]["elements"] for path in paths]
    )
    rows = []
    for wire in range(len(edges) // 6):
        mirror = len(edges) // 6 - 1 - wire
        rows += [edges[6 * wire + k : 6 * wire + k + 2].mean(0) for k in range(5)]
        rows += [edges[6 * mirror + k : 6 * mirror + k + 2].mean(0) for k in reversed(range(5))]
    return np.array(rows)


def amplifier_pulse(tick, shaping=2.2):
    """The cold amplifier's pulse at unit sum, from the coefficients that LArSoft publishes."""
    t = np.arange(0, 10 * shaping, tick) / shaping
    pulse = 4.31054 * np.exp(-2.94809 * t)
    pulse += ((-5.2404 - 1.524912j) * np.exp((-2.82833 + 1.19361j) * t)).real
    pulse += ((0.929848 + 0.655368j) * np.exp((-2.40318 + 2.5928j) * t)).real
    return pulse / pulse.sum()


def dense_wires(pieces, grid, cells, pulse, wires):
    """Shaped charge per tick by direct sums, as {(plane, wire): [(first tick, values)]}."""
    unit, reach = np.array([grid.pitch / 10, grid.tick]), len(cells) // 20
    arrays, signals = pieces.to_numpy(), {}
    for n, electrons in enumerate(arrays["electrons"]):
        start, end = (arrays[name][n] / unit - (0.5, 0) for name in ("start", "end"))
        first, charge = effective_charge(start, end, arrays["sigma"][n] / unit, electrons)
        place = first[0] + np.arange(len(charge))
        for wire in range(max(0, place[0] // 10 - reach), min(wires, place[-1] // 10 + reach + 1)):
            row = place - 10 * (wire - reach)
            seen = (row >= 0) & (row < len(cells))
            values = sum(map(np.convolve, charge[seen], cells[row[seen]], strict=True))
            values[first[1] + np.arange(len(values)) < arrays["birth"][n] // grid.tick] = 0
            key = (int(arrays["plane"][n]), wire)
            signals.setdefault(key, []).append((first[1], np.convolve(values, pulse)))
    return signals


def summed(rows, first, count):
    """Rows of (first tick, values), added up in a window."""
    dense = np.zeros(count)
    for tick, values in rows:
        index = tick - first + np.arange(len(values))
        inside = (index >= 0) & (index < count)
        dense[index[inside]] += values[inside]
    return dense


def channel_signal(waveforms, channel, first, count):
    rows = waveforms["channel"] == channel
    return summed(
        zip(waveforms["tick0"][rows], waveforms["charge"][rows], strict=True), first, count
    )


def nearest_channels(tree, point):
    """On the face that looks at `point` from its side of x = 0, each view's nearest channel."""
    store, point = tree["Store"], np.array(point) * 10
    places = np.array([[p["Point"][axis] for axis in "xyz"] for p in store["points"]])
    found = []
    for face in store["faces"]:
        channels = []
        for plane in face["Face"]["planes"]:
            wires = [store["wires"][n]["Wire"] for n in store["planes"][plane]["Plane"]["wires"]]
            tail, head = (places[[wire[end] for wire in wires]] for end in ("tail", "head"))
            along = head - tail
            share = (((point - tail) * along).sum(1) / (along**2).sum(1)).clip(0, 1)
            distance = np.linalg.norm(tail + share[:, None] * along - point, axis=1)
            channels.append(wires[distance.argmin()]["channel"])
        found.append((distance.min(), channels))
    return min(found)[1]
