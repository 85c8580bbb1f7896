/* Between the passes. One thread of a team applies the policy, and all solve for the weights. */

/* The Cholesky factor of the Gram matrix, with the two right-hand sides as further rows, which
   turns their forward substitution into part of the factorisation. The diagonal holds squares.
   Columns are contiguous, as each thread takes a row. */
struct Factor {
    double *entries;
    int count;

    INLINE int64_t words(int64_t count) { return count * (count + 5) / 2; }

    DEVICE double &operator()(int row, int column) const {
        return entries[(int64_t)column * (2 * count + 3 - column) / 2 + row];
    }
};

/* A breakdown needs no test here: it leaves NaN or infinity in the weights from its column on. */
INLINE void factorize(const Team &team, const Sample &s, const Factor &factor) {
    const int count = factor.count;
    const int64_t depth = s.job->mixing.depth;
#pragma unroll 1
    for (int i = team.rank; i < count; i += team.size)
        factor(i, i) = ridged_diagonal(&s, i, ROUNDOFF<real>);
    for (int j = 0; j < count; j++) {
        team.sync();
        const int64_t slot = s.slots[j];
#pragma unroll 1
        for (int i = j + 1 + team.rank; i < count + 2; i += team.size) {
            double entry = i < count    ? s.gram[slot * depth + s.slots[i]]
                           : i == count ? s.sums[NORMS + slot]
                                        : s.sums[NORMS + 2 * depth + slot] / s.sums[RESIDUAL];
#pragma unroll 4
            for (int k = 0; k < j; k++) entry -= factor(i, k) * factor(j, k);
            factor(i, j) = entry *= rsqrt(factor(j, j));
            if (i < count) factor(i, i) -= entry * entry;
            else (i == count ? s.weights : s.setbacks)[j] = entry;
        }
    }
    team.sync();
}

/* Returns how many columns can be trusted, and leaves their weights for the first thread. */
INLINE int find_weights(const Team &team, const Sample &s, const Factor &factor) {
    factorize(team, s, factor);
    int solved = 0;
    while (solved < factor.count && isfinite(s.weights[solved])) solved++;
    const int trusted = count_trusted(&s, solved);
#pragma unroll 1
    for (int i = trusted - 1; i >= 0; i--) {
        team.sync();
        if (team.rank > i) continue;
        const double weight = factor(factor.count, i) * rsqrt(factor(i, i));
        if (team.rank == 0) s.weights[i] = weight;
#pragma unroll 1
        for (int j = team.rank; j < i; j += team.size)
            factor(factor.count, j) -= factor(i, j) * weight;
    }
    team.sync();
    return trusted;
}

INLINE void plan(const Team &team, const Call &call, Sample &s, int64_t b) {
    const int64_t depth = call.job.mixing.depth;
    Orders &orders = orders_of(call, b);
    if (team.rank == 0) {
        s.trend = call.trend ? *part<double>(call.trend, b, 1) : 0;
        orders.columns = plan_move(&s, TINY<real>) ? s.columns : 0;
    }
    team.sync();
    s.columns = orders.columns;
    int trusted = 0;
    if (s.columns > 0) {
        const bool fits = Factor::words(s.columns) <= team.size * SHARED_WORDS;
        double *room = fits ? team.memory : part<double>(call.factors, b, Factor::words(depth));
        trusted = find_weights(team, s, Factor{room, (int)s.columns});
    } else {
        team.sync(); /* all have read the orders before they change */
    }
    if (team.rank > 0) return;

    if (s.columns > 0) plan_jump(&s, trusted);
    close_plan(&s);
    if (call.job.weights) publish_weights(&s, part<double>(call.job.weights, b, depth));
#pragma unroll 1
    for (int i = 0; i < s.columns; i++) part<real>(call.coefficients, b, depth)[i] = s.weights[i];
    orders.damping = s.ledger->damping, orders.redamping = s.redamping;
    orders.scale = s.record ? 1 / s.sums[CHANGE] : 0;
    orders.move = s.ledger->move, orders.head = s.head, orders.columns = s.columns;
    orders.record = s.record, orders.rebase = s.rebase;
    orders.departs = s.departs, orders.improved = s.improved;
    *part<int64_t>(call.steps, b, 1) = s.step + 1;
}
