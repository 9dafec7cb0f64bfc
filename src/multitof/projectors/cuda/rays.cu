// Turn lines into rays. Each operation is that of projectors/rays.py, so the records and their order are the CPU's.

// A row of `axis_constants`.
struct Axis {
    double first_mm, per_mm, voxels, table_first_mm, table_per_mm, table_end, is_long, least_stretch;
};

// Its coordinates are those at plane 0, and it meets the planes from `first` to `last`.
struct Traced {
    int axis;
    bool meets_image;
    double first, last, u, du, v, dv, t, dt, u_end, v_end;
};

WORKER double pick(int axis, double z, double y, double x) { return axis == 0 ? z : axis == 1 ? y : x; }

// Narrow [low, high] to where `least <= at_zero + slope * plane <= most`.
WORKER void clip(double& low, double& high, double at_zero, double slope, double least, double most) {
    const double inverse = 1 / (fabs(slope) > 1e-20 ? slope : 1e-20);
    const double one = (least - at_zero) * inverse, other = (most - at_zero) * inverse;
    low = max(low, min(one, other));
    high = min(high, max(one, other));
}

WORKER Traced trace(const float* starts, const float* ends, const int* pairs, const float* tof_mm, const float* stretch,
                    const Axis* axes, Whole line) {
    const float* start = starts + 3 * (pairs ? (Whole)pairs[2 * line] : line);
    const float* end = ends + 3 * (pairs ? (Whole)pairs[2 * line + 1] : line);
    const Axis &z = axes[0], &y = axes[1], &x = axes[2];
    double z0 = start[2], y0 = start[1], x0 = start[0];
    double dz = end[2] - z0, dy = end[1] - y0, dx = end[0] - x0;
    const double length_mm = sqrt(dz * dz + dy * dy + dx * dx);
    const int axis = fabs(dz) >= max(fabs(dy), fabs(dx)) ? 0 : fabs(dy) >= fabs(dx) ? 1 : 2;
    const Axis& along = axes[axis];

    // From here on, positions are in voxels.
    z0 = (z0 - z.first_mm) * z.per_mm, dz *= z.per_mm;
    y0 = (y0 - y.first_mm) * y.per_mm, dy *= y.per_mm;
    x0 = (x0 - x.first_mm) * x.per_mm, dx *= x.per_mm;
    const double p0 = pick(axis, z0, y0, x0), dp = pick(axis, dz, dy, dx);
    const double per_plane = 1 / (length_mm > 1e-6 ? dp : 1.0);
    Traced ray;
    ray.axis = axis;
    ray.du = pick(axis, dy, dz, dz) * per_plane;
    ray.dv = pick(axis, dx, dx, dy) * per_plane;
    const double shrink = 1 / max(stretch ? stretch[line] : 1.0, along.least_stretch);
    ray.dt = length_mm * per_plane * along.table_per_mm * shrink;
    ray.u = pick(axis, y0, z0, z0) + 1 - p0 * ray.du;
    ray.v = pick(axis, x0, x0, y0) + 1 - p0 * ray.dv;
    const double from_tof_mm = -length_mm / 2 - (tof_mm ? tof_mm[line] : 0.0);
    ray.t = (from_tof_mm * shrink - along.table_first_mm) * along.table_per_mm - p0 * ray.dt;
    ray.u_end = pick(axis, y.voxels, z.voxels, z.voxels) + 1;
    ray.v_end = pick(axis, x.voxels, x.voxels, y.voxels) + 1;

    double low = max(0.0, min(p0, p0 + dp)), high = min(along.voxels - 1, max(p0, p0 + dp));
    clip(low, high, ray.u, ray.du, BORDER_VOXELS, ray.u_end - BORDER_VOXELS);
    clip(low, high, ray.v, ray.dv, BORDER_VOXELS, ray.v_end - BORDER_VOXELS);
    if (tof_mm) clip(low, high, ray.t, ray.dt, BORDER_ENTRIES, TABLE_SIZE - BORDER_ENTRIES);
    ray.first = ceil(low);
    ray.last = floor(high);
    ray.meets_image = ray.first <= ray.last && length_mm > 1e-6;
    return ray;
}

WORKER int bin(double share, double bins) { return (int)min(max(floor(share * bins), 0.0), bins - 1); }

WORKER int key_of(const Traced& ray, const Axis& along) {
    const double middle = (ray.first + ray.last) / 2, plane = along.is_long ? along.voxels / 2 : middle;
    const int u_tile = bin((ray.u + plane * ray.du) / ray.u_end, 32);
    const int v_tile = bin((ray.v + plane * ray.dv) / ray.v_end, 16);
    if (!along.is_long) return ((u_tile * 32 + bin(plane / along.voxels, 32)) * 16 + v_tile) * 8;
    const int sheet = (bin(middle / along.voxels, 2) * 32 + u_tile) * 32 + bin(0.5 + ray.du, 32);
    return (sheet * 4 + bin(0.5 + ray.dv / 2, 4)) * 16 + v_tile;
}

// A line that misses the image sorts behind the three axes.
KERNEL find_keys(const float* starts, const float* ends, const int* pairs, const float* tof_mm, const float* stretch,
                 const Axis* axes, Whole lines, Whole dropped_bits, int* keys) {
    FOR_EACH(line, lines) {
        const Traced ray = trace(starts, ends, pairs, tof_mm, stretch, axes, line);
        const int key = ray.meets_image ? ray.axis * BUCKETS_PER_AXIS + key_of(ray, axes[ray.axis]) : 3 * BUCKETS_PER_AXIS;
        keys[line] = key >> dropped_bits;
    }
}

KERNEL write_records(const float* starts, const float* ends, const int* pairs, const float* tof_mm,
                     const float* stretch, const Axis* axes, Whole rays, const unsigned* order, unsigned* records) {
    FOR_EACH(row, rays) {
        const Traced ray = trace(starts, ends, pairs, tof_mm, stretch, axes, order[row]);
        fold(records + WORDS * row, (int)ray.first, (int)(ray.last - ray.first + 1), ray.u + ray.first * ray.du, ray.du,
             ray.v + ray.first * ray.dv, ray.dv, ray.t + ray.first * ray.dt, ray.dt, tof_mm);
    }
}
