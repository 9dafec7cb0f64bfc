// The method of Joseph (1982), for forward, backward and fused passes alike. A team of lanes shares each ray.

struct Table {
    const float* weights;
    unsigned last;
};

struct Sample {
    unsigned quad;
    float weight, past_u, past_v;
};

WORKER Sample sample(const Ray& ray, int step, const Orientation& o, const Table& table) {
    const float u = fmaf(step, ray.du, ray.u), v = fmaf(step, ray.dv, ray.v);
    const int whole_u = (int)u, whole_v = (int)v;
    // These two limits hold whatever a record says.
    const unsigned quad = min(quad_index(o, whole_u, whole_v, ray.first + step), quad_count(o) - 1);
    const unsigned entry = ray.t + step * ray.dt >> 32 - TABLE_BITS & table.last;
    return {quad, ray.entries * table.weights[entry], u - whole_u, v - whole_v};
}

// One lane's share of the ray's projection.
WORKER float gather(const Ray& ray, int lane, int lanes, const Orientation& o, const Table& table,
                    const float4* __restrict__ image) {
    float sum = 0;
    for (int step = lane; step < ray.count; step += lanes) {
        const Sample s = sample(ray, step, o, table);
        const float4 quad = image[s.quad];
        const float low = fmaf(s.past_u, quad.y, (1 - s.past_u) * quad.x);
        const float high = fmaf(s.past_u, quad.w, (1 - s.past_u) * quad.z);
        sum = fmaf(s.weight, fmaf(s.past_v, high, (1 - s.past_v) * low), sum);
    }
    return sum;
}

// Four lanes share a sample, so that their additions travel to memory as one.
WORKER void scatter(const Ray& ray, int lane, int lanes, const Orientation& o, const Table& table, float amount,
                    float4* sums) {
    for (int step = lane / 4; step < ray.count; step += lanes / 4) {
        const Sample s = sample(ray, step, o, table);
        const float share = (lane & 1 ? s.past_u : 1 - s.past_u) * (lane & 2 ? s.past_v : 1 - s.past_v);
        add_to((float*)(sums + s.quad) + (lane & 3), amount * s.weight * share);
    }
}

// Events `begin` to `end`, whose records are `rows[first_row::row_step]`. `RayEngine` describes the modes and the table.
KERNEL project(Whole mode, Whole axis, Whole zs, Whole ys, Whole xs, const unsigned* __restrict__ records,
               const unsigned* __restrict__ rows, Whole first_row, Whole row_step, Whole begin, Whole end, Whole lanes,
               const float* weights, Whole entries, const float4* __restrict__ image, float4* sums, float* values,
               const float* additive) {
    const Orientation o = orientation(axis, zs, ys, xs);
    const Table table = {near_copy(weights, entries), (unsigned)entries - 1};
    FOR_EACH_TEAM(item, end - begin, lanes) {
        const bool is_event = begin + item < end;
        const Whole event = is_event ? begin + item : begin, position = first_row + row_step * event;
        Ray ray = unfold(records + WORDS * (rows ? (Whole)rows[position] : position));
        if (!is_event) ray.count = 0;

        float amount = values && mode != FORWARD ? values[event] : 1;
        if (mode != BACKWARD) {
            float expected = 0;
            FOR_EACH_LANE(lane, lanes) expected += gather(ray, lane, lanes, o, table, image);
            expected = sum_over_team(expected, lanes);
            if (mode == FORWARD) {
                FOR_EACH_LANE(lane, lanes) if (is_event && lane == 0) values[event] = expected;
                continue;
            }
            if (additive) expected += additive[event];
            amount = fabsf(expected) > (float)NEGLIGIBLE ? amount / expected : 0;
        }
        FOR_EACH_LANE(lane, lanes) scatter(ray, lane, lanes, o, table, amount, sums);
    }
}
