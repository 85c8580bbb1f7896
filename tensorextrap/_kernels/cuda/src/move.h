/* The second pass records the new column and writes the next point, to us and to the caller. */

INLINE void move(const Team &team, const Call &call, int64_t b, int64_t index) {
    const int64_t depth = call.job.mixing.depth;
    const Orders orders = orders_of(call, b);
    const Rows rows(call, b);
    const Tile tile(team, index, rows.n);
    const Vector x = tile.load(rows.point);
    if (orders.redamping != 0)
        tile.store(rows.last_g, tile.load(rows.last_g) + orders.redamping * tile.load(rows.last_r));

    Vector next = {};
    if (orders.move == STEP || orders.move >= JUMP) {
        const Evaluation now(rows, tile, x, orders.damping);
        Vector column = {};
        if (orders.record) {
            const Vector change = now.r - tile.load(rows.last_r);
            column = orders.scale * (now.g - tile.load(rows.last_g));
            tile.store(rows.delta_r + orders.head * rows.n, orders.scale * change);
            tile.store(rows.delta_g + orders.head * rows.n, column);
        }
        if (orders.rebase && depth > 0) tile.store(rows.last_r, now.r);
        if (orders.rebase) tile.store(rows.last_g, now.g);
        if (orders.move != ZERO) next = now.g;
        if (orders.move == JUMP) {
            const int64_t *slots = part<int64_t>(call.slots, b, depth);
            const real *weights = part<real>(call.coefficients, b, depth);
            Vector shift = weights[0] * column;
#pragma unroll 2
            for (int i = 1; i < orders.columns; i++)
                shift = shift + weights[i] * tile.load(rows.delta_g + slots[i] * rows.n);
            next = next - shift;
        }
    }
    if (orders.departs) tile.store(rows.departure, x);
    if (orders.improved) tile.store(rows.best, x);
    if (orders.move == UNDO) next = tile.load(rows.last_g);
    if (orders.move == FALLBACK) next = tile.load(rows.departure);
    if (orders.move == BEST) next = tile.load(rows.best);
    tile.store(rows.point, next);
    tile.store(part<real>(call.out, b, rows.n), next);
}
