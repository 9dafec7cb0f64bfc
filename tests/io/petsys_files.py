"""Files in each of PETsys' forms, written record by record from the layouts in its source."""

import struct

import numpy as np

from tests import scenes

SCANNER = scenes.scanner()
# Each module is a chip, and six of them share a port.
_PORT, _CHIP = np.divmod(SCANNER.module, 6)
_CHANNEL = np.array([np.count_nonzero(SCANNER.module[:index] == own) for index, own in enumerate(SCANNER.module)])
ADDRESSES = np.column_stack([_PORT, _PORT % 2, 2 * _CHIP, _CHANNEL])
IDS = ADDRESSES @ [131072, 4096, 64, 1]


def channel_map():
    rows = zip(ADDRESSES.tolist(), SCANNER.module, SCANNER.positions_mm.tolist(), strict=True)
    return "".join("\t".join(map(str, [*address, region, 0, 0, *mm])) + "\n" for address, region, mm in rows)


def write_scanner(folder):
    (folder / "map_channel.tsv").write_text(channel_map())
    (folder / "s.toml").write_text('crystals_file = "map_channel.tsv"\ncrystal_size_mm = [5.5, 5.5]\n')


def coincidences(events, first_ps=9_100_000_000_000_001, gap_ps=10**9, seed=0):
    """Each is two lists of hits: time, energy and id. A photon's hits sum to 511, and the first has the most."""
    rng, made = np.random.default_rng(seed), []
    for row, (pair, tof_mm) in enumerate(zip(events.crystals, events.tof_mm, strict=True)):
        photons = []
        for crystal, late_ps in zip(pair, (round(float(tof_mm) / 0.149896229), 0), strict=True):
            time_ps, more = first_ps + row * gap_ps + late_ps, int(rng.integers(3))
            others = [(time_ps + 900, 50.5, int(IDS[(crystal + 1 + hit) % 768])) for hit in range(more)]
            photons.append([(time_ps, 511 - 50.5 * more, int(IDS[crystal])), *others])
        made.append(photons)
    return made


def rows(made, most_hits=None):
    for one, other in made:
        for j, hit in enumerate(one[:most_hits]):
            for k, partner in enumerate(other[:most_hits]):
                if not (j and k):
                    yield len(one), j, *hit, len(other), k, *partner


def text(made):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows(made))


def compact_text(made):
    lines = (line for one, other in made for line in [(len(one), len(other)), *one, *other])
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


def binary(made, most_hits=None):
    return b"".join(struct.pack("<BBqfiBBqfi", *row) for row in rows(made, most_hits))


def compact_binary(made):
    return b"".join(bytes([len(a), len(b)]) + b"".join(struct.pack("<qfi", *hit) for hit in a + b) for a, b in made)


def of_photons(photons, kind, is_text):
    """What the programs for singles and groups write."""
    records = []
    for hits in photons:
        records += [("B", [len(hits)])] * (kind == "compact groups")
        for index, hit in enumerate(hits):
            records.append(("BBqfi", [len(hits), index, *hit]) if kind == "groups" else ("qfi", hit))
    if not is_text:
        return b"".join(struct.pack(f"<{codes}", *values) for codes, values in records)
    forms = [("\t".join("%f" if code == "f" else "%d" for code in codes), values) for codes, values in records]
    return "".join(form % tuple(values) + "\n" for form, values in forms).encode()


def write(path, form, made):
    if form == "root":
        write_root(path, made)
        return
    writers = {"text": text, "compact text": compact_text, "binary": binary, "compact binary": compact_binary}
    content = writers[form](made)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())


def write_root(path, made, most_hits=None, total_kev=None):
    import uproot

    names = [f"{name}{number}" for number in "12" for name in ("mh_n", "mh_j", "time", "energy", "channelID")]
    kinds = [np.uint16, np.uint16, np.int64, np.float32, np.uint32] * 2
    values = list(rows(made, most_hits))
    tree = {name: np.array([row[at] for row in values], kinds[at]) for at, name in enumerate(names)}
    if total_kev is not None:
        tree |= dict.fromkeys(("totalEnergy1", "totalEnergy2"), np.full(len(values), total_kev, np.float32))
    with uproot.recreate(path) as file:
        file.mktree("data", {name: column.dtype for name, column in tree.items()}).extend(tree)
