/* The first pass, which only reads the rows. Each tile is measured as if it were a whole sample,
   in units of its own, and `gather` makes the sums of a sample from those of its tiles. */

/* The sums of one tile. Each sum is stored with the same sum of the other tiles. */
struct TileSums {
    double *first;
    int64_t tiles;

    DEVICE TileSums(const Call &call, int64_t b, int64_t tile)
        : first(part<double>(call.tile_sums, b, sum_count(call) * call.tiles) + tile),
          tiles(call.tiles) {}

    DEVICE double &operator[](int64_t k) const { return first[k * tiles]; }
};

INLINE double reciprocal(double norm) { return norm > 0 ? 1 / norm : 0; }

/* The inner products of the older columns, which are taken in pairs to save barriers.
   A sum is multiplied by `per_r` or `per_change` to undo the unit of r or to normalise Δr. */
INLINE void measure_columns(const Team &team, const Sample &s, const Rows &rows, const Tile &tile,
                            const TileSums &sums, const Vector &r, const Vector &change,
                            real per_r, real per_change) {
    const int ages = ages_of(s);
    const bool directed = is_directed(&s);
#pragma unroll 1
    for (int age = 1; age < ages; age += 2) {
        real dots[8] = {}; /* of which six are used */
#pragma unroll
        for (int k = 0; k < 2; k++) {
            if (age + k >= ages) continue;
            const int64_t start = slot_of(s, age + k) * rows.n;
            const Vector column = tile.load(rows.delta_r + start);
            dots[3 * k] = dot(column, r), dots[3 * k + 1] = dot(column, change);
            if (directed) dots[3 * k + 2] = dot(tile.load(rows.delta_g + start), r);
        }
        team.reduce(dots, Add());
#pragma unroll 1
        for (int k = team.rank; k < 6 && age + k / 3 < ages; k += team.size)
            sums[NORMS + k % 3 * s.job->mixing.depth + slot_of(s, age + k / 3)] =
                (double)team.result(k, Add()) * (k % 3 == 1 ? per_change : per_r);
    }
}

INLINE void measure(const Team &team, const Call &call, const Sample &s, int64_t b, int64_t index) {
    enum { VECTORS = STOP_RESIDUAL, CHANGE_WITH_R = NORMS, SHIFT_WITH_R, TOTALS };
    const Rows rows(call, b);
    const Tile tile(team, index, rows.n);
    const TileSums sums(call, b, index);
    const Evaluation now(rows, tile, tile.load(rows.point), s.ledger->damping);
    Vector v[VECTORS] = {};
    v[RESIDUAL] = now.r, v[SIZE] = now.image;
    if (ages_of(s) > 0) {
        v[CHANGE] = now.r - tile.load(rows.last_r);
        if (is_directed(&s)) v[SHIFT] = now.g - tile.load(rows.last_g);
    }

    real peaks[VECTORS], units[VECTORS], totals[TOTALS];
#pragma unroll
    for (int k = 0; k < VECTORS; k++) peaks[k] = fold_magnitudes(v[k], Largest());
    team.reduce(peaks, Largest());
#pragma unroll
    for (int k = 0; k < VECTORS; k++) {
        peaks[k] = team.result(k, Largest());
        units[k] = unit_for(peaks[k]);
        v[k] = units[k] * v[k];
        totals[k] = dot(v[k], v[k]);
    }
    totals[STOP_RESIDUAL] = fold_magnitudes(v[RESIDUAL], Add());
    totals[STOP_SIZE] = fold_magnitudes(v[SIZE], Add());
    totals[CHANGE_WITH_R] = dot(v[CHANGE], v[RESIDUAL]);
    totals[SHIFT_WITH_R] = dot(v[SHIFT], v[RESIDUAL]);
    team.reduce(totals, Add());
    const real change = sqrt(team.result(CHANGE, Add())), per_change = change > 0 ? 1 / change : 0;
    const real per_r = 1 / units[RESIDUAL];

    if (team.rank == 0) {
        const int64_t depth = call.job.mixing.depth;
        const double order = call.job.stopping.norm;
        const auto total = [&](int k) { return team.result(k, Add()); };
#pragma unroll
        for (int k = 0; k < VECTORS; k++) {
            const double undo = 1 / units[k], norm = sqrt(total(k)) * undo;
            sums[k] = norm;
            if (k > SIZE) continue;
            const int stop = STOP_RESIDUAL + k;
            sums[stop] = order == 2 ? norm : order == 1 ? total(stop) * undo : peaks[k];
        }
        if (depth > 0) {
            /* A sample has ⟨Δg, r⟩ per unit of ‖Δr‖. One of many tiles has it per unit of ‖Δg‖,
               since its ‖Δr‖ may be zero although the product is not. */
            const double per_shift = call.tiles > 1
                                         ? reciprocal(sqrt(total(SHIFT)))
                                         : (double)units[CHANGE] / units[SHIFT] * per_change;
            sums[NORMS + s.head] = (double)total(CHANGE_WITH_R) * per_change * per_r;
            sums[NORMS + depth + s.head] = 0;
            sums[NORMS + 2 * depth + s.head] = total(SHIFT_WITH_R) * per_shift * per_r;
        }
    }
    measure_columns(team, s, rows, tile, sums, v[RESIDUAL], v[CHANGE], per_r, per_change);
}

template <class Term, class Operation>
INLINE double over_tiles(const Lanes &lanes, int64_t tiles, Operation combine, Term term) {
    double value = 0;
#pragma unroll 4
    for (int64_t tile = lanes.rank; tile < tiles; tile += lanes.size)
        value = combine(value, term(tile));
    return lanes.fold(value, combine);
}

/* The team splits into groups of lanes, and each group takes one sum at a time. */
INLINE void gather(const Team &team, const Call &call, const Sample &s, int64_t b) {
    const Lanes lanes(call.lanes);
    const int group = team.rank / lanes.size, groups = team.size / lanes.size;
    const TileSums sums(call, b, 0);
#pragma unroll 1
    for (int k = group; k < NORMS; k += groups) {
        const double *norms = &sums[k], order = k < STOP_RESIDUAL ? 2 : call.job.stopping.norm;
        double norm = over_tiles(lanes, call.tiles, Largest(), [&](int64_t t) { return norms[t]; });
        if (order <= 2) {
            const double unit = unit_for(norm);
            const double total = over_tiles(lanes, call.tiles, Add(), [&](int64_t t) {
                return order == 2 ? square(unit * norms[t]) : unit * norms[t];
            });
            norm = (order == 2 ? sqrt(total) : total) / unit;
        }
        if (lanes.rank == 0) s.sums[k] = norm;
    }
    team.sync();

    const double per_change = reciprocal(s.sums[CHANGE]);
#pragma unroll 1
    for (int k = group; k < 3 * ages_of(s); k += groups) {
        const int age = k / 3, kind = k % 3;
        const int64_t place = NORMS + kind * call.job.mixing.depth + slot_of(s, age);
        const double *dots = &sums[place], *norms = &sums[kind == 2 ? SHIFT : CHANGE];
        const bool is_relative = age == 0 || kind == 1; /* it involves the newest column */
        const double total = over_tiles(lanes, call.tiles, Add(), [&](int64_t t) {
            return is_relative ? dots[t] * (norms[t] * per_change) : dots[t];
        });
        if (lanes.rank == 0) s.sums[place] = total;
    }
}
