/* The QP of qp.py in the unknowns v of riccati.c, by a dual active-set method:
 *
 *     minimise 1/2 |v|^2 + g . v        v = -g - sum of force_i M_i
 *
 * where M_i is the slope of row i against v, and is found only for a row that comes to bind. The
 * forces of the working set solve (M M' + diag(compliance)) force = the rows' excess at v = -g.
 * A soft row's compliance is 1 / (2 weight), so it needs no slack. The most violated row joins
 * the set, and a row leaves when its force would change sign. It starts from the last QP's set:
 * `side` is 1 for a row that is held at its high limit, -1 at its low one, and 0 if it is free.
 */

/* Of a span: a smaller violation is none. */
static const double SLACK = 1e-9;
/* An earlier factorisation serves while its error along the step is within this share. Once
 * corrected, the step is then right to 1%, which is about what Gauss-Newton itself achieves. */
static const double STALE = 0.1;
/* QPs for which one factorisation may serve: the error off the step is not seen. */
static const double SHELF_LIFE = 100;
/* Changes of the working set, for each row. A cold start mostly needs under one. */
static const long PATIENCE = 20;

/* The Cholesky factor of the working set is packed by rows. */
static inline double *factor_row(const Qp *q, long i) { return q->cholesky + i * (i + 1) / 2; }

static inline long last_step(const Qp *q, long row) {
    return row < 2 * q->n ? q->step_of_move[row % q->n / nu] : (row - 2 * q->n) / ny;
}

static inline double limit(const Qp *q, long row) {
    return q->side[row] > 0 ? q->room_above[row] : q->room_below[row];
}

/* How far a row of the working set is from where its force should hold it. */
static inline double excess(const Qp *q, long row) {
    return q->rows[row] - limit(q, row) - q->compliance[row] * q->force[row];
}

/* Put `row` at the end of the m rows of the working set. Returns the share of it that is new. */
static double join(const Qp *q, long m, long row) {
    const long last = last_step(q, row), length = (q->move_of_step[last] + 1) * nu;
    double *M = q->normals + row * q->n, *l = factor_row(q, m);
    if (!q->length[row]) {
        q->length[row] = length; /* later moves cannot change it */
        q->unit[row] = 1;
        backward(q, last, q->unit, 0, M);
        q->unit[row] = 0;
    }
    for (long i = 0; i < m; i++) {
        const long other = q->working[i];
        const long both = q->length[other] < length ? q->length[other] : length;
        const double *above = factor_row(q, i);
        l[i] = (dot(both, M, q->normals + other * q->n) - dot(i, l, above)) / above[i];
    }
    /* A row that depends on the others gets a tiny pivot, so that the next step drives one out. */
    const double diagonal = dot(length, M, M) + q->compliance[row], pivot = diagonal - dot(m, l, l);
    l[m] = sqrt(pivot < SMALLEST_PIVOT * diagonal ? SMALLEST_PIVOT * diagonal : pivot);
    q->working[m] = row;
    return pivot / diagonal;
}

/* Take out the row at `place`, and mend the factor by Givens rotations. */
static void leave(const Qp *q, long m, long place) {
    double *cosine = q->change, *sine = q->change + m;
    q->side[q->working[place]] = q->force[q->working[place]] = 0;
    for (long i = place; i < m - 1; i++) {
        const double *from = factor_row(q, i + 1);
        double *to = factor_row(q, i), carry = from[place];
        memcpy(to, from, place * sizeof *to);
        for (long c = place; c < i; c++) {
            to[c] = cosine[c] * from[c + 1] + sine[c] * carry;
            carry = cosine[c] * carry - sine[c] * from[c + 1];
        }
        to[i] = sqrt(from[i + 1] * from[i + 1] + carry * carry);
        cosine[i] = from[i + 1] / to[i];
        sine[i] = carry / to[i];
        q->working[i] = q->working[i + 1];
        q->unmet[i] = q->unmet[i + 1];
    }
}

/* Change the forces, and v, until no row of the working set has any `unmet`. Returns its size. */
static long balance(const Qp *q, long m) {
    double *change = q->change;
    while (m) {
        for (long i = 0; i < m; i++)
            change[i] = (q->unmet[i] - dot(i, factor_row(q, i), change)) / factor_row(q, i)[i];
        for (long i = m - 1; i >= 0; i--) {
            change[i] /= factor_row(q, i)[i];
            add(i, -change[i], factor_row(q, i), change);
        }
        double share = 1, hardest = 0;
        long blocking = -1;
        for (long i = 0; i < m; i++) {
            const long row = q->working[i];
            const double has = q->side[row] * q->force[row], loses = -q->side[row] * change[i];
            if (loses > 0 && (has < share * loses || (has <= 0 && loses > hardest))) {
                share = has > 0 ? has / loses : 0;
                hardest = loses;
                blocking = i;
            }
        }
        for (long i = 0; share > 0 && i < m; i++) {
            const long row = q->working[i];
            q->force[row] += share * change[i];
            q->unmet[i] *= 1 - share;
            add(q->length[row], -share * change[i], q->normals + row * q->n, q->v);
        }
        if (blocking < 0) break;
        leave(q, m--, blocking);
    }
    return m;
}

static inline long row_count(const Qp *q) { return 2 * q->n + q->steps * ny; }

/* `residual` is the slope against v of the cost and the rows' forces, at the last forward sweep. */
static void slope_of_cost(const Qp *q) {
    for (long i = 0; i < row_count(q); i++)
        q->change[i] = q->slope[i] + q->curvature[i] * q->rows[i] + q->force[i];
    for (long i = 0; i < ns; i++)
        q->product[i] = q->end_slope[i] + dot(ns, q->end_curvature + i * ns, q->end);
    backward(q, q->steps - 1, q->change, q->product, q->residual);
}

/* Start from the least cost with no limits, and from the last working set. Returns its size. */
static long begin(const Qp *q) {
    memset(q->length, 0, row_count(q) * sizeof *q->length);
    clear(q->force, row_count(q));
    clear(q->v, q->n);
    forward(q);
    slope_of_cost(q);
    add(q->n, -1, q->residual, q->v);
    long m = 0;
    for (long row = 0; row < row_count(q); row++) {
        if (!q->side[row]) continue;
        const int exists = isfinite(limit(q, row) + q->compliance[row]);
        if (exists && join(q, m, row) > SMALLEST_PIVOT) m++;
        else q->side[row] = 0;
    }
    return m;
}

/* Go from v to the solution. Returns the size of the working set there, or -1 if it gives up. */
static long settle(const Qp *q, long m) {
    const long count = row_count(q);
    double unmet_before = INFINITY;
    for (long turn = 0; turn < PATIENCE * count; turn++) {
        forward(q);
        double worst = SLACK, unmet = 0;
        long chosen = -1;
        for (long i = 0; i < m; i++) {
            q->unmet[i] = excess(q, q->working[i]);
            if (fabs(q->unmet[i]) > unmet) unmet = fabs(q->unmet[i]);
        }
        for (long row = 0; row < count; row++) {
            const double above = q->rows[row] - q->room_above[row];
            const double below = q->room_below[row] - q->rows[row];
            if ((above > worst || below > worst) && !q->side[row] && isfinite(q->compliance[row])) {
                worst = above > below ? above : below;
                chosen = row;
            }
        }
        /* The working set comes first, until its excess is small or only rounding is left. */
        if (unmet > worst / 100 && unmet < unmet_before / 2) {
            unmet_before = unmet;
        } else if (chosen >= 0 && worst > 10 * unmet) {
            q->side[chosen] = q->rows[chosen] > q->room_above[chosen] ? 1 : -1;
            join(q, m, chosen);
            q->unmet[m++] = excess(q, chosen);
            unmet_before = INFINITY;
        } else {
            return unmet < sqrt(SLACK) ? m : -1;
        }
        m = balance(q, m);
    }
    return -1;
}

/* `age` counts the QPs that the factorisation has served; at 0 there is none. */
void solve(const Qp *q) {
    if (*q->age > 0 && *q->age <= SHELF_LIFE) {
        *q->age += 1;
        const long m = settle(q, begin(q));
        slope_of_cost(q);
        const double error = dot(q->n, q->residual, q->residual), size = dot(q->n, q->v, q->v);
        if (m >= 0 && error <= STALE * STALE * size + SLACK * SLACK) {
            add(q->n, -1, q->residual, q->v); /* one correction squares that error */
            if ((*q->solved = settle(q, m) >= 0)) return;
        }
    }
    factorise(q);
    *q->age = 1;
    *q->solved = settle(q, begin(q)) >= 0;
    slope_of_cost(q);
}
