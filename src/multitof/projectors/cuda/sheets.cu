// Project all the lines between two stacks of crystals at once, as projectors/sheets.py describes.
//
// An upright image is (y, x, z), with an empty plane at each end. `heights` counts those too.

// The main axis (0 for x), and the start and end along that and along the other, in voxels.
struct Way {
    float axis, main_start, main_end, other_start, other_end;
};

WORKER int node_before(const float* nodes, int count, float along) {
    int low = 0, high = count - 1;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (nodes[middle] <= along) low = middle;
        else high = middle;
    }
    return low;
}

// Between an upright image and the profiles, which are (sheet, node, z). A warp takes each plane of each sheet.
KERNEL cross_sheets(Whole is_backward, float* image, Whole ys, Whole xs, Whole heights, const Way* ways, Whole sheets,
                    const float* nodes, Whole node_count, float* profiles) {
    const unsigned most_planes = max(ys, xs);
    FOR_EACH(thread, sheets * most_planes * 32) {
        const unsigned sheet = (unsigned)(thread / 32) / most_planes;
        const int plane = (unsigned)(thread / 32) % most_planes;
        const Way way = ways[sheet];
        const int planes = way.axis ? ys : xs, rows = way.axis ? xs : ys;
        const float along = (plane - way.main_start) / (way.main_end - way.main_start);
        const float place = way.other_start + along * (way.other_end - way.other_start);
        if (plane >= planes || !(along >= 0 && along <= 1 && place > -1 && place < rows)) continue;

        const int node = node_before(nodes, node_count, along), row = (int)floorf(place);
        const float past_node = (along - nodes[node]) / (nodes[node + 1] - nodes[node]);
        const float per_plane = 1 / fabsf(way.main_end - way.main_start);
        const float of_low = row >= 0 ? (row + 1 - place) * per_plane : 0;
        const float of_high = row + 1 < rows ? (place - row) * per_plane : 0;
        const Whole row_stride = way.axis ? heights : xs * heights, plane_stride = way.axis ? xs * heights : heights;
        float* low = image + plane * plane_stride + max(row, 0) * row_stride;
        float* high = image + plane * plane_stride + min(row + 1, rows - 1) * row_stride;
        float* before = profiles + (sheet * node_count + node) * heights;
        float* after = before + heights;
        for (int z = thread % 32; z < heights; z += 32) {
            if (is_backward) {
                const float value = (1 - past_node) * before[z] + past_node * after[z];
                add_to(low + z, of_low * value);
                add_to(high + z, of_high * value);
            } else {
                const float value = of_low * low[z] + of_high * high[z];
                add_to(before + z, (1 - past_node) * value);
                add_to(after + z, past_node * value);
            }
        }
    }
}

// Between the profiles, here as (node, z, sheet), and the `values` of the lines, as (line, sheet).
// A `window` weighs the distance from a line's middle, towards the crystal of the higher index.
KERNEL follow_lines(Whole is_backward, float* profiles, const float* nodes, Whole node_count, Whole heights,
                    Whole sheets, double first_z_mm, double voxel_mm, const Vector* positions_mm, const int* pairs,
                    Whole count, float* values, const float* window, double window_first_mm, double window_step_mm) {
    const float first_z = first_z_mm, per_mm = 1 / voxel_mm;
    const float window_first = window_first_mm, entries_per_mm = 1 / window_step_mm;
    FOR_EACH(line, count) {
        const int i = pairs[2 * line], j = pairs[2 * line + 1];
        const Vector along_mm = positions_mm[j] - positions_mm[i];
        const float length_mm = sqrtf(dot(along_mm, along_mm)), signed_mm = j > i ? length_mm : -length_mm;
        const float start = (positions_mm[i].z - first_z) * per_mm + 1, rise = along_mm.z * per_mm;
        const float amount = is_backward ? values[line] * length_mm : 0;
        float* own = profiles + line % sheets;
        float sum = 0;
        for (int node = 0; node < node_count; ++node) {
            const float height = start + nodes[node] * rise;
            if (!(height > 0 && height < heights - 1)) continue;
            float* below = own + (node * heights + (int)height) * sheets;
            const float past = height - (int)height;
            if (!is_backward) {
                sum += below[0] + past * (below[sheets] - below[0]);
                continue;
            }
            float recorded = amount;
            if (window) {
                const float entry = ((nodes[node] - 0.5f) * signed_mm - window_first) * entries_per_mm;
                recorded *= entry >= 0 && entry < TABLE_SIZE ? window[(int)entry] : 0;
            }
            add_to(below, (1 - past) * recorded);
            add_to(below + sheets, past * recorded);
        }
        if (!is_backward) values[line] = sum * length_mm;
    }
}
