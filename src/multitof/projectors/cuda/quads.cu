// The image as the rays along one axis read it: the four voxels of each bilinear neighbourhood, side by side.
//
// Quad (u, v, plane) holds the voxels (u - 1, v - 1), (u, v - 1), (u - 1, v) and (u, v), with zeros past the image.
// The plane runs fastest, so neighbouring samples of a ray often share a memory transaction.

// The image's sizes and strides, in voxels.
struct Orientation {
    int us, vs, planes, u_stride, v_stride, plane_stride;
};

WORKER Orientation orientation(int axis, int zs, int ys, int xs) {
    if (axis == 0) return {ys, xs, zs, xs, 1, ys * xs};
    if (axis == 1) return {zs, xs, ys, ys * xs, 1, xs};
    return {zs, ys, xs, ys * xs, xs, 1};
}

WORKER unsigned quad_count(const Orientation& o) { return (o.us + 1u) * (o.vs + 1) * o.planes; }

WORKER unsigned quad_index(const Orientation& o, unsigned u, unsigned v, unsigned plane) {
    return (u * (o.vs + 1) + v) * o.planes + plane;
}

WORKER float voxel_or_zero(const float* image, const Orientation& o, int u, int v, int plane) {
    if (u < 0 || u >= o.us || v < 0 || v >= o.vs) return 0;
    const float value = image[u * o.u_stride + v * o.v_stride + plane * o.plane_stride];
    return fabsf(value) > (float)NEGLIGIBLE ? value : 0;
}

KERNEL pack_quads(Whole axis, Whole zs, Whole ys, Whole xs, const float* image, float4* quads) {
    const Orientation o = orientation(axis, zs, ys, xs);
    FOR_EACH(quad, quad_count(o)) {
        const unsigned row = (unsigned)quad / o.planes;
        const int plane = (unsigned)quad % o.planes, u = row / (o.vs + 1), v = row % (o.vs + 1);
        quads[quad] = {voxel_or_zero(image, o, u - 1, v - 1, plane), voxel_or_zero(image, o, u, v - 1, plane),
                       voxel_or_zero(image, o, u - 1, v, plane), voxel_or_zero(image, o, u, v, plane)};
    }
}

// The adjoint of `pack_quads`. It adds to the image.
KERNEL drain_quads(Whole axis, Whole zs, Whole ys, Whole xs, const float4* quads, float* image) {
    const Orientation o = orientation(axis, zs, ys, xs);
    FOR_EACH(voxel, zs * ys * xs) {
        const unsigned row = (unsigned)voxel / o.planes;
        const int plane = (unsigned)voxel % o.planes, u = row / o.vs, v = row % o.vs;
        image[u * o.u_stride + v * o.v_stride + plane * o.plane_stride] +=
            quads[quad_index(o, u + 1, v + 1, plane)].x + quads[quad_index(o, u, v + 1, plane)].y +
            quads[quad_index(o, u + 1, v, plane)].z + quads[quad_index(o, u, v, plane)].w;
    }
}
