// A ray, and its record of six words. projectors/records.py describes the layout.

struct Ray {
    int first, count;
    float u, du, v, dv;
    float entries;   // The length of a step, in the table's entries
    unsigned t, dt;  // In fixed point, in which the table's length is 2^32
};

WORKER void fold(unsigned* words, int first, int count, float u, float du, float v, float dv, float t, float dt,
                 bool has_tof) {
    const unsigned place = (unsigned)(Whole)(t * (1 << 16 - TABLE_BITS) + 0.5f) & 0xFFFF, step = as_bits(dt);
    words[0] = first | count - 1 << 12 | place >> 8 << 24;
    words[1] = as_bits(u);
    words[2] = as_bits(du);
    words[3] = as_bits(v);
    words[4] = as_bits(dv);
    words[5] = has_tof ? step + (place - step + 0x80 & 0xFF) - 0x80 : step;
}

WORKER Ray unfold(const unsigned* words) {
    const unsigned span = words[0], step = words[5];
    Ray ray;
    ray.first = span & 0xFFF;
    ray.count = (span >> 12 & 0xFFF) + 1;
    ray.u = as_float(words[1]);
    ray.du = as_float(words[2]);
    ray.v = as_float(words[3]);
    ray.dv = as_float(words[4]);
    ray.entries = fabsf(as_float(step));
    ray.t = span & 0xFF000000 | (step & 0xFF) << 16;
    ray.dt = (unsigned)(Whole)(as_float(step) * (1 << 32 - TABLE_BITS));
    return ray;
}
