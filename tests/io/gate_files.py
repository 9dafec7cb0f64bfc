"""Files in GATE's layouts, for a point source in the small scanner."""

import numpy as np

import multitof as mt
from multitof.model.kernels import MM_PER_PS

SOURCE_MM = np.array([40.0, -25.0, 10.0])
DEEP = mt.template_path("small_scanner.toml").read_text() + 'crystal_depth_mm = 20\ncrystal_material = "BGO"\n'
NAMES = {
    "gate9": ("time{n}", "globalPos{a}{n}", "energy{n}", "eventID{n}", 1e-9),
    "gate10": ("GlobalTime{n}", "PostPosition{n}_{a}", "TotalEnergyDeposit{n}", "EventID{n}", 1.0),
    "offline": ("GlobalTime{n}", "PostPosition_{a}{n}", "TotalEnergyDeposit{n}", "EventID{n}", 1.0),
}


def coincidences(count=4000, delay_ns=None, seed=0):
    """Pairs that stop 7.2 mm behind the faces of a 16-sided prism, the earlier detection first."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(30 * count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    angles = np.arange(16) * np.pi / 8
    normals = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    paths_mm = np.array(
        [1 / (side * directions @ normals / (161.2 - SOURCE_MM @ normals)).max(axis=1) for side in (1, -1)]
    )
    points = SOURCE_MM + paths_mm[..., None] * directions * np.array([1, -1])[:, None, None]
    rows = np.flatnonzero(((np.abs(points[..., 2]) < 42) & (np.abs(points[..., 2]) > 2.6)).all(axis=0))[:count]
    order = paths_mm[:, rows].argsort(axis=0)
    points, times_ns = points[order, rows], paths_mm[order, rows] / (2000 * MM_PER_PS) + np.arange(count) * 1e5
    if delay_ns is not None:
        times_ns[1] = times_ns[0] + delay_ns + rng.uniform(0, 3, count)
    return points, times_ns


def branches(style="gate9", count=4000, **options):
    time, position, energy, event, per_ns = NAMES[style]
    (points, times_ns), columns = coincidences(count, **options), {}
    for n in (1, 2):
        columns[time.format(n=n)] = times_ns[n - 1] * per_ns
        columns[energy.format(n=n)] = np.float32(np.random.default_rng(n).normal(0.511, 0.026, count).clip(0.4, 0.65))
        columns[event.format(n=n)] = np.arange(count, dtype=np.int32)
        columns |= {position.format(n=n, a=a): np.float32(points[n - 1, :, i]) for i, a in enumerate("XYZ")}
    return columns


def write_root(path, **trees):
    import uproot

    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: values.dtype for key, values in columns.items()}).extend(columns)


def ascii_text(count=4000, ids=6, dropped=(), **options):
    """`dropped` are the fields that a coincidence mask leaves out, of its 18."""
    (points, times_ns), zeros = coincidences(count, **options), [np.zeros(count)] * 6
    halves = [
        [*zeros, times * 1e-9, np.full(count, 0.511), *places.T, np.zeros((count, ids)), *zeros]
        for places, times in zip(points, times_ns, strict=True)
    ]
    columns = [field for half in halves for index, field in enumerate(half) if index not in dropped]
    return "".join(" ".join(f"{value:.17g}" for value in row) + "\n" for row in np.column_stack(columns))
