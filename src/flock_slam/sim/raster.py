"""The renderer's hot loops: which face each ray meets, its filtered texture, and smooth edges.

Every face is a parallelogram with coordinates u and v in [0, 1]. Its homography H takes an
undistorted ray (x, y, 1) to (u, v, 1) / depth, so coverage, depth and texture coordinates are all
linear in the ray. Rays come from the camera model itself: no image is warped afterwards.

Pixels are handled in tiles. A tile's `bounds` are the centre and half size of its rays' box, and
its `slopes` are d(x, y) / d(column, row). Indices are unsigned where that spares numba's check
for negative ones, which would stop loops from vectorising.
"""

from typing import TypeAlias

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel

TILE_WIDTH, TILE_HEIGHT = 16, 8
TILE_PIXELS = TILE_WIDTH * TILE_HEIGHT
NO_FACE = -1
SKY_GREY = 200.0
SEAM = 2e-5  # faces overlap by this share of their size, so that rounding opens no crack
_MOST_TAPS = 6  # texture samples along a pixel's footprint on a slanted face
_MOST_BLUR_TAPS = 16
_U, _V, _GREY, _ACROSS, _DOWN = range(0, 5 * TILE_PIXELS, TILE_PIXELS)  # parts of `work`
BLUR_MARGIN_PX = 16  # half the longest streak


# A face's H as nine numbers. Kernels pass these around, as an array would be reference-counted.
_Face: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]


@fast_kernel
def _face(H: Array, f: int | np.int32) -> _Face:
    ux, uy, u1, vx, vy, v1 = H[f, 0, 0], H[f, 0, 1], H[f, 0, 2], H[f, 1, 0], H[f, 1, 1], H[f, 1, 2]
    return ux, uy, u1, vx, vy, v1, H[f, 2, 0], H[f, 2, 1], H[f, 2, 2]


@fast_kernel
def _edges(face: _Face) -> tuple[tuple[float, float, float], ...]:
    """The four (a, b, c) for which a x + b y + c >= 0 on the face."""
    ux, uy, u1, vx, vy, v1, wx, wy, w1 = face
    return (ux, uy, u1), (vx, vy, v1), (wx - ux, wy - uy, w1 - u1), (wx - vx, wy - vy, w1 - v1)


@fast_kernel
def _reach(face: _Face, x: float, y: float, half_x: float, half_y: float) -> tuple[bool, bool]:
    """Whether the face may cover some of a box of rays, and whether it covers all of it."""
    some, every = True, True
    for a, b, c in _edges(face):
        middle, spread = a * x + b * y + c, abs(a) * half_x + abs(b) * half_y
        some &= middle + spread >= 0
        every &= middle - spread >= 0
    return some, every


@fast_kernel
def find_faces(
    H: Array,
    rays: Array,
    bounds: Array,
    block_bounds: Array,
    block_ends: Array,
    faces: Array,
    inverse_depth: Array,
) -> None:
    """Fill `faces` and `inverse_depth` (tiles, TILE_PIXELS) with the nearest face on each ray.

    Tiles are stored block after block, and a block first drops the faces that miss it.
    """
    shortlist = np.empty(len(H) + 1, np.uint32)
    touching = np.empty(len(H) + 1, np.uint32)
    first = 0
    for block in range(len(block_ends)):
        x, y, half_x, half_y = block_bounds[block]
        listed = 0
        for f in range(len(H)):
            shortlist[np.uint32(listed)] = f
            listed += _reach(_face(H, f), x, y, half_x, half_y)[0]
        for tile in range(first, block_ends[block]):
            x, y, half_x, half_y = (
                bounds[tile, 0],
                bounds[tile, 1],
                bounds[tile, 2],
                bounds[tile, 3],
            )
            count, wall = 0, np.float32(0)  # nothing shows beyond a face that fills the tile
            for k in range(listed):
                face = _face(H, shortlist[k])
                some, every = _reach(face, x, y, half_x, half_y)
                touching[np.uint32(count)] = shortlist[k]
                count += some
                w = face[6] * x + face[7] * y + face[8]
                wall = max(wall, (w - abs(face[6]) * half_x - abs(face[7]) * half_y) * every)
            for i in range(TILE_PIXELS):
                faces[tile, i], inverse_depth[tile, i] = NO_FACE, 0.0
            for k in range(count):
                f = touching[k]
                ux, uy, u1, vx, vy, v1, wx, wy, w1 = _face(H, f)
                if wx * x + wy * y + w1 + abs(wx) * half_x + abs(wy) * half_y < 0.999 * wall:
                    continue
                for i in range(TILE_PIXELS):
                    s, t = rays[tile, 0, i], rays[tile, 1, i]
                    u, v, w = ux * s + uy * t + u1, vx * s + vy * t + v1, wx * s + wy * t + w1
                    if (u >= 0) & (v >= 0) & (u <= w) & (v <= w) & (w > inverse_depth[tile, i]):
                        inverse_depth[tile, i], faces[tile, i] = w, f
        first = block_ends[block]


@fast_kernel
def _filter_texture(
    face: _Face,
    f: np.int32,
    levels: Array,
    texels: Array,
    slopes: tuple[float, float, float, float],
    work: Array,
    quads: Array,
    count: int,
) -> None:
    """Turn `count` rays in `work` into greys of face `f`, averaged over a pixel's footprint."""
    ux, uy, u1, vx, vy, v1, wx, wy, w1 = face
    u, v, w = np.float32(0), np.float32(0), np.float32(0)
    for i in range(count):
        x, y = work[_U + i], work[_V + i]
        a, b, c = ux * x + uy * y + u1, vx * x + vy * y + v1, wx * x + wy * y + w1
        work[_U + i], work[_V + i], work[_GREY + i] = a / c, b / c, 0.0
        u, v, w = u + a, v + b, w + c
    u, v = u / w, v / w
    # The footprint at the middle ray is an ellipse, J J^T, in texels of the finest level.
    width, height = levels[f, 0, 1], levels[f, 0, 2]
    u_x, u_y = (ux - u * wx) * width * count / w, (uy - u * wy) * width * count / w
    v_x, v_y = (vx - v * wx) * height * count / w, (vy - v * wy) * height * count / w
    u_col, u_row = u_x * slopes[0] + u_y * slopes[2], u_x * slopes[1] + u_y * slopes[3]
    v_col, v_row = v_x * slopes[0] + v_y * slopes[2], v_x * slopes[1] + v_y * slopes[3]
    uu, vv = u_col * u_col + u_row * u_row, v_col * v_col + v_row * v_row
    cross = u_col * v_col + u_row * v_row
    spread = np.sqrt(0.25 * (uu - vv) ** 2 + cross * cross)
    long2 = 0.5 * (uu + vv) + spread
    short2 = max(long2 - 2.0 * spread, long2 / _MOST_TAPS**2, 1.0)
    taps = int(np.sqrt(long2 / short2) + 0.5)
    du, dv = 0.0, 0.0
    if taps < 2:
        taps, short2 = 1, max(0.5 * (long2 + short2), 1.0)
    else:
        du, dv = (long2 - vv, cross) if uu > vv else (cross, long2 - uu)
        step = np.sqrt((long2 - short2) / (taps * taps - 1) / (du * du + dv * dv))
        du, dv = du * step / width, dv * step / height
    detail = min(0.5 * np.log2(short2), levels.shape[1] - 1.0)
    finer = int(detail)
    zero, one = np.float32(0), np.uint64(1)
    for level in range(finer, min(finer + 2, levels.shape[1])):
        weight = np.float32((1.0 - abs(detail - level)) / taps)
        if weight <= 0.0:
            continue
        start, stride = np.uint64(levels[f, level, 0]), np.uint64(levels[f, level, 1])
        columns, rows = np.float32(levels[f, level, 1]), np.float32(levels[f, level, 2])
        last_column, last_row = np.float32(columns - 1.001), np.float32(rows - 1.001)
        for tap in range(taps):
            along = tap - 0.5 * (taps - 1)
            shift_u = np.float32(along * du * columns - 0.5)
            shift_v = np.float32(along * dv * rows - 0.5)
            for i in range(count):
                s = min(max(work[_U + i] * columns + shift_u, zero), last_column)
                t = min(max(work[_V + i] * rows + shift_v, zero), last_row)
                column, row = np.floor(s), np.floor(t)
                work[_ACROSS + i], work[_DOWN + i] = s - column, t - row
                quads[i] = np.int32(row) * np.int32(stride) + np.int32(column)
            for i in range(count):  # the one loop that cannot be vectorised only fetches
                at = start + quads[i]
                upper = texels[at] | texels[at + one] << 8
                quads[i] = upper | texels[at + stride] << 16 | texels[at + stride + one] << 24
            for i in range(count):
                quad = np.int32(quads[i])
                a, b = np.float32(np.int32(quad & 255)), np.float32(np.int32(quad >> 8 & 255))
                c, d = (
                    np.float32(np.int32(quad >> 16 & 255)),
                    np.float32(np.int32(quad >> 24 & 255)),
                )
                top, bottom = a + work[_ACROSS + i] * (b - a), c + work[_ACROSS + i] * (d - c)
                work[_GREY + i] += weight * (top + work[_DOWN + i] * (bottom - top))


@fast_kernel
def shade(
    H: Array,
    levels: Array,
    texels: Array,
    rays: Array,
    slopes: Array,
    corners: Array,
    faces: Array,
    image: Array,
    face_image: Array,
) -> None:
    """Fill `image` with each ray's grey and `face_image` with its face.

    `levels` (faces, levels, 3) holds the start in `texels`, width and height of each mip level.
    `corners` (tiles, 2) is each tile's first row and column.
    """
    work = np.empty(5 * TILE_PIXELS, np.float32)
    quads = np.empty(TILE_PIXELS, np.uint32)
    grey = np.empty(TILE_PIXELS, np.float32)
    members = np.empty(TILE_PIXELS + 1, np.uint32)
    for tile in range(len(faces)):
        slope = slopes[tile, 0], slopes[tile, 1], slopes[tile, 2], slopes[tile, 3]
        face = np.int32(NO_FACE - 1)
        while True:
            previous, face = face, np.int32(len(H))
            for i in range(TILE_PIXELS):
                face = min(face, faces[tile, i] if faces[tile, i] > previous else np.int32(len(H)))
            if face == len(H):
                break
            count = 0
            for i in range(TILE_PIXELS):
                count += faces[tile, i] == face
            if count == TILE_PIXELS and face != NO_FACE:  # most tiles: nothing to sort out
                for i in range(TILE_PIXELS):
                    work[_U + i], work[_V + i] = rays[tile, 0, i], rays[tile, 1, i]
                _filter_texture(_face(H, face), face, levels, texels, slope, work, quads, count)
                for i in range(TILE_PIXELS):
                    grey[i] = work[_GREY + i]
                break
            count = 0
            for i in range(TILE_PIXELS):
                members[np.uint32(count)] = i
                count += faces[tile, i] == face
            for i in range(count):
                work[_U + i], work[_V + i] = rays[tile, 0, members[i]], rays[tile, 1, members[i]]
            if face != NO_FACE:
                # Spare rays round the count up, so that vector loops leave no remainder.
                padded = (count + 15) // 16 * 16
                for i in range(padded - count):
                    at = np.uint32(count + i)
                    work[_U + at], work[_V + at] = work[_U + count // 2], work[_V + count // 2]
                _filter_texture(_face(H, face), face, levels, texels, slope, work, quads, padded)
            for i in range(count):
                grey[members[i]] = SKY_GREY if face == NO_FACE else work[_GREY + i]
        for r in range(TILE_HEIGHT):
            row, left = np.uint32(corners[tile, 0] + r), corners[tile, 1]
            for c in range(TILE_WIDTH):
                image[row, np.uint64(left + c)] = grey[r * TILE_WIDTH + c]
                face_image[row, np.uint64(left + c)] = faces[tile, r * TILE_WIDTH + c]


@fast_kernel
def _exit(face: _Face, x: float, y: float, dx: float, dy: float) -> tuple[float, float]:
    """How far along the step (dx, dy) a ray leaves the face, and how squarely, in [0, 1]."""
    share, across, length = 2.0, 0.0, 1.0
    for a, b, c in _edges(face):
        fall = -(a * dx + b * dy)
        reached = (a * x + b * y + c) / fall
        if (fall > 0) & (reached < share):
            share, across, length = reached, fall, a * a + b * b
    return max(share, 0.0), across * across / (length * (dx * dx + dy * dy))


@fast_kernel
def _boundary(f: _Face, g: _Face, x: float, y: float, dx: float, dy: float) -> tuple[float, float]:
    """As `_exit`, for where face `f`, seen at (x, y), gives way to `g`, seen one step on."""
    leaves, square_f = _exit(f, x, y, dx, dy)
    enters, square_g = _exit(g, x + dx, y + dy, -dx, -dy)
    if leaves <= 1.0 and enters > 1.0:
        return leaves, square_f
    if enters <= 1.0 and leaves > 1.0:
        return 1.0 - enters, square_g
    a, b, c = f[6] - g[6], f[7] - g[7], f[8] - g[8]
    lead, fall = a * x + b * y + c, -(a * dx + b * dy)
    if leaves <= 1.0:  # both end here, and the nearer one's edge is what shows
        return (leaves, square_f) if lead > leaves * fall else (1.0 - enters, square_g)
    if fall <= 0:
        return 0.5, 0.0
    squareness = fall * fall / ((a * a + b * b) * (dx * dx + dy * dy))
    return min(max(lead / fall, 0.0), 1.0), squareness  # one face runs into the other


@fast_kernel
def smooth_edges(H: Array, xy: Array, face_image: Array, image: Array, out: Array) -> None:
    """Mix into `out`, a copy of `image`, the share of each pixel that a neighbour's face covers."""
    height, width = face_image.shape
    found = np.empty(width + 1, np.int64)
    for down in range(2):
        for row in range(height - down):
            count = 0
            for col in range(width - 1 + down):
                found[np.uint32(count)] = col
                count += (
                    face_image[row, col]
                    != face_image[np.uint32(row + down), np.uint32(col + 1 - down)]
                )
            for k in range(count):
                col = found[k]
                row2, col2 = row + down, col + 1 - down
                x, y = xy[row, col, 0], xy[row, col, 1]
                dx, dy = xy[row2, col2, 0] - x, xy[row2, col2, 1] - y
                f, g = face_image[row, col], face_image[row2, col2]
                if min(f, g) == NO_FACE or (dx == 0 and dy == 0):  # past a fisheye's image circle
                    continue
                share, squareness = _boundary(_face(H, f), _face(H, g), x, y, dx, dy)
                change = (0.5 - share) * squareness * (image[row2, col2] - image[row, col])
                if share < 0.5:
                    out[row, col] += change
                else:
                    out[row2, col2] += change


@fast_kernel
def streak(padded: Array, corners: Array, streaks_px: Array, out: Array) -> None:
    """Motion blur: average each tile along its streak (tiles, 2), centred on mid-exposure.

    `padded` is the sharp image with a border of BLUR_MARGIN_PX + 1.
    """
    total = np.empty(TILE_PIXELS, np.float32)
    for tile in range(len(corners)):
        dx, dy = streaks_px[tile, 0], streaks_px[tile, 1]
        length = np.sqrt(dx * dx + dy * dy)
        if length < 0.7:  # less than sampling between pixels would add
            continue
        taps = min(int(length) + 1, _MOST_BLUR_TAPS)
        step = min(1.0, 2.0 * BLUR_MARGIN_PX / length) / taps
        for i in range(TILE_PIXELS):
            total[i] = 0.0
        for tap in range(taps):
            along = (tap - 0.5 * (taps - 1)) * step
            x = corners[tile, 1] + BLUR_MARGIN_PX + 1 + along * dx
            y = corners[tile, 0] + BLUR_MARGIN_PX + 1 + along * dy
            left, top = int(x), int(y)
            across, down = np.float32(x - left), np.float32(y - top)
            for r in range(TILE_HEIGHT):
                upper, lower = np.uint64(top + r), np.uint64(top + r + 1)
                for c in range(TILE_WIDTH):
                    at, after = np.uint64(left + c), np.uint64(left + c + 1)
                    a = padded[upper, at] + across * (padded[upper, after] - padded[upper, at])
                    b = padded[lower, at] + across * (padded[lower, after] - padded[lower, at])
                    total[r * TILE_WIDTH + c] += a + down * (b - a)
        for r in range(TILE_HEIGHT):
            row, left = np.uint64(corners[tile, 0] + r), corners[tile, 1]
            for c in range(TILE_WIDTH):
                out[row, np.uint64(left + c)] = total[r * TILE_WIDTH + c] / np.float32(taps)
