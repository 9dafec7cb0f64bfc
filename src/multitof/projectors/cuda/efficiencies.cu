// The efficiency of crystal pairs. Each kernel is the function of the same name in geometry/pairs.py or boxes.py.

struct Vector {
    float x, y, z;
};

WORKER Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
WORKER float dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

constexpr float TWO_PI = 6.283185307f;

// All but the solid angle. `tables` is (table, element, energy bin, element, energy bin).
KERNEL intrinsic(const int* pairs, Whole count, float* values, const float* efficiencies, Whole energy_bins,
                 const int* module, const int* element, const int* first_kind, const int* module_pairs, Whole modules,
                 const float* tables, Whole elements, const int* accepted, Whole kinds, const int* ring,
                 Whole max_ring_difference) {
    FOR_EACH(row, count) {
        const int i = max(pairs[2 * row], pairs[2 * row + 1]), j = min(pairs[2 * row], pairs[2 * row + 1]);
        const int table = module_pairs[module[i] * modules + module[j]];
        float total = 0;
        if (table != NO_COINCIDENCE && i != j && abs(ring[i] - ring[j]) <= max_ring_difference) {
            for (int a = 0; a < energy_bins; ++a) {
                for (int b = 0; b < energy_bins; ++b) {
                    if (!accepted[(first_kind[i] + a) * kinds + first_kind[j] + b]) continue;
                    const Whole of_first = (table * elements + element[i]) * energy_bins + a;
                    const float factor = tables ? tables[(of_first * elements + element[j]) * energy_bins + b] : 1;
                    total += factor * efficiencies[i * energy_bins + a] * efficiencies[j * energy_bins + b];
                }
            }
        }
        values[row] = total;
    }
}

KERNEL scale_by_faces(const int* pairs, Whole count, float* values, const Vector* positions_mm, const Vector* faces) {
    FOR_EACH(row, count) {
        const int i = pairs[2 * row], j = pairs[2 * row + 1];
        const Vector along = positions_mm[i] - positions_mm[j];
        const float squared = dot(along, along);
        if (values[row] > 0) values[row] *= fabsf(dot(along, faces[i]) * dot(along, faces[j])) / (TWO_PI * squared * squared);
    }
}

WORKER float place_in_table(float sine) {
    return AREA_STEPS + AREA_STEPS * copysignf(sqrtf(min(fabsf(sine), 0.99999f)), sine);
}

// Of one crystal, with this table and frame, for photons that travel in this direction.
WORKER float effective_area_mm2(const float* table, const Vector* frame, Vector direction) {
    const float u = place_in_table(dot(direction, frame[0])), v = place_in_table(dot(direction, frame[1]));
    const float* low = table + (int)u * (2 * AREA_STEPS + 1) + (int)v;
    const float* high = low + 2 * AREA_STEPS + 1;
    const float past_u = u - (int)u, past_v = v - (int)v;
    const float at_low = low[0] + past_v * (low[1] - low[0]), at_high = high[0] + past_v * (high[1] - high[0]);
    return (at_low + past_u * (at_high - at_low)) * max(dot(direction, frame[2]), (float)LEAST_COSINE);
}

KERNEL scale_by_areas(const int* pairs, Whole count, float* values, const Vector* positions_mm, const float* tables,
                      const int* table_of, const Vector* frames) {
    const Whole table_size = (2 * AREA_STEPS + 1) * (2 * AREA_STEPS + 1);
    FOR_EACH(row, count) {
        const int i = pairs[2 * row], j = pairs[2 * row + 1];
        const Vector along = positions_mm[i] - positions_mm[j];
        const float squared = dot(along, along), inverse = squared > 0 ? 1 / sqrtf(max(squared, 1e-12f)) : 0;
        const Vector to_i = {along.x * inverse, along.y * inverse, along.z * inverse}, to_j = Vector{0, 0, 0} - to_i;
        values[row] *= effective_area_mm2(tables + table_size * table_of[i], frames + 3 * i, to_i) *
                       effective_area_mm2(tables + table_size * table_of[j], frames + 3 * j, to_j) *
                       (inverse * inverse / TWO_PI);
    }
}

// By the radial or the oblique factors. The `points` lie in the unit cylinder.
KERNEL scale_by_place(const int* pairs, Whole count, float* values, const Vector* points, Whole is_oblique,
                      const float* factors, Whole size) {
    FOR_EACH(row, count) {
        const Vector start = points[pairs[2 * row]], along = points[pairs[2 * row + 1]] - start;
        const float across = max(sqrtf(along.x * along.x + along.y * along.y), 1e-9f);
        const float place = is_oblique ? fabsf(along.z) : fabsf(start.x * along.y - start.y * along.x) / across;
        const float at = min(place, 1.0f) * (size - 1);
        const int low = min((int)at, (int)size - 2);
        values[row] *= factors[low] + (at - low) * (factors[low + 1] - factors[low]);
    }
}
