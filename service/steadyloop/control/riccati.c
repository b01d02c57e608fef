/* The QP of qp.py with its states eliminated, by a Riccati recursion that is linear in the horizon.
 *
 * The state of a stage is s = [dx, the dz in force]. At each move the recursion gives
 *
 *     dz = K s + R v
 *
 * such that the Hessian in the new unknowns v is the identity. `forward` takes v to the QP's rows,
 * and `backward` is its transpose. Both run with the loop closed by K, so an unstable plant does
 * no harm. With an earlier K and R they are still exact, and the Hessian is nearly the identity.
 *
 * Before this file qp.py puts the sizes, the Jacobian's pattern and `Qp`, a structure of its
 * arrays. There are n = nu * moves unknowns. After it comes active_set.c.
 */

#include <math.h>
#include <string.h>

/* Of the diagonal entry: what rounding leaves of a pivot that should be zero. */
static const double SMALLEST_PIVOT = 1e-13;

static inline void clear(double *x, long n) { memset(x, 0, n * sizeof *x); }

static inline void add(long n, double a, const double *restrict x, double *restrict y) {
    for (long i = 0; i < n; i++) y[i] += a * x[i];
}

/* Four sums, since the compiler may not reorder one. */
static inline double dot(long n, const double *x, const double *y) {
    double sum[4] = {0, 0, 0, 0};
    long i = 0;
    for (; i + 4 <= n; i += 4)
        for (int j = 0; j < 4; j++) sum[j] += x[i + j] * y[i + j];
    for (; i < n; i++) sum[0] += x[i] * y[i];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

static inline int starts_move(const Qp *q, long k) {
    return k == 0 || q->move_of_step[k] != q->move_of_step[k - 1];
}

/* Step k's Jacobian, [dx, dz] -> [dx', dz, dy], is stored by compressed columns. Its pattern is
 * also given by rows. */
static inline const double *jacobian(const Qp *q, long k) {
    return q->slopes + k * column_start[ns];
}

/* For a small model both products are written out, so one copy of each keeps compiling quick. */
__attribute__((noinline))
static void apply(const double *J, const double *s, double *restrict out) {
    UNROLLED for (long r = 0; r < ns + ny; r++) {
        double sum = -0.0; /* unlike 0.0, the compiler may drop it */
        UNROLLED for (long p = row_start[r]; p < row_start[r + 1]; p++)
            sum += J[entry_by_row[p]] * s[column_by_row[p]];
        out[r] = sum;
    }
}

__attribute__((noinline))
static void apply_transpose(const double *J, const double *e, double *restrict out) {
    UNROLLED for (long c = 0; c < ns; c++) {
        double sum = -0.0;
        UNROLLED for (long p = column_start[c]; p < column_start[c + 1]; p++)
            sum += J[p] * e[row_of_entry[p]];
        out[c] = sum;
    }
}

/* P = J' diag(P, the outputs' curvature) J. */
static void step_back(const Qp *q, long k, double *restrict P) {
    const long ne = ns + ny, *start = column_start, *row = row_of_entry;
    const double *J = jacobian(q, k), *curvature = q->curvature + 2 * q->n + k * ny;
    double *restrict PJ = q->product, column[ns + ny];
    for (long c = 0; c < ns; c++) {
        clear(column, ne);
        for (long p = start[c]; p < start[c + 1]; p++)
            if (row[p] < ns) add(ns, J[p], P + row[p] * ns, column);
            else column[row[p]] = J[p] * curvature[row[p] - ns];
        for (long r = 0; r < ne; r++) PJ[r * ns + c] = column[r];
    }
    clear(P, ns * ns);
    for (long c = 0; c < ns; c++) {
        for (long p = start[c]; p < start[c + 1]; p++)
            add(c + 1, J[p], PJ + row[p] * ns, P + c * ns);
        for (long r = 0; r < c; r++) P[r * ns + c] = P[c * ns + r];
    }
}

/* Minimise over move j. With L L' its Hessian and S its coupling to s,
 * the gain [K, R] is L'^-1 [-L^-1 S, I]. */
static void eliminate(const Qp *q, long j, double *restrict P) {
    const long width = ns + nu;
    const double *held = q->curvature + j * nu, *moved = held + q->n;
    double *gain = q->gains + j * nu * width, L[nu * nu];
    clear(gain, nu * width);
    for (long i = 0; i < nu; i++) {
        double *g = gain + i * width, *l = L + i * nu;
        const double *p = P + (nx + i) * ns, diagonal = p[nx + i] + held[i] + moved[i];
        add(nx, -1, p, g);
        g[nx + i] = moved[i];
        for (long c = 0; c < i; c++) {
            l[c] = (p[nx + c] - dot(c, l, L + c * nu)) / L[c * nu + c];
            add(ns, -l[c], gain + c * width, g);
        }
        const double pivot = diagonal - dot(i, l, l), least = SMALLEST_PIVOT * fabs(diagonal);
        l[i] = sqrt(pivot < least ? least : pivot);
        for (long c = 0; c < ns; c++) g[c] /= l[i];
        g[ns + i] = 1;
    }
    for (long i = 0; i < nu; i++) {
        for (long r = 0; r < ns; r++) P[r * ns + nx + i] = P[(nx + i) * ns + r] = 0;
        P[(nx + i) * (ns + 1)] = moved[i];
    }
    for (long i = 0; i < nu; i++)
        for (long r = 0; r < ns; r++) add(ns, -gain[i * width + r], gain + i * width, P + r * ns);
    for (long i = nu - 1; i >= 0; i--) {
        double *g = gain + i * width;
        for (long c = i + 1; c < nu; c++) add(width, -L[c * nu + i], gain + c * width, g);
        for (long c = 0; c < width; c++) g[c] /= L[i * nu + i];
    }
}

static void factorise(const Qp *q) {
    double *P = q->cost_to_go;
    memcpy(P, q->end_curvature, ns * ns * sizeof *P);
    for (long k = q->steps - 1; k >= 0; k--) {
        step_back(q, k, P);
        if (starts_move(q, k)) eliminate(q, q->move_of_step[k], P);
    }
}

/* The change of every row, of the nodes, and of the last stage's state `end`. */
static void forward(const Qp *q) {
    const long n = q->n;
    const double *v = q->v;
    double *rows = q->rows;
    double s[ns], out[ns + ny];
    clear(s, ns);
    for (long k = 0; k < q->steps; k++) {
        if (starts_move(q, k)) {
            const long first = q->move_of_step[k] * nu;
            for (long i = 0; i < nu; i++) {
                const double *g = q->gains + (first + i) * (ns + nu);
                double sum = dot(ns, g, s);
                for (long c = i; c < nu; c++) sum += g[ns + c] * v[first + c];
                rows[first + i] = sum;
                rows[n + first + i] = sum - s[nx + i];
            }
            for (long i = 0; i < nu; i++) s[nx + i] = rows[first + i];
        }
        apply(jacobian(q, k), s, out);
        for (long i = 0; i < nx; i++) q->dx[k * nx + i] = s[i] = out[i] + q->defects[k * nx + i];
        for (long i = 0; i < ny; i++) rows[2 * n + k * ny + i] = out[ns + i];
    }
    memcpy(q->end, s, ns * sizeof *s);
}

/* The slope against v of rows . `slope` + end . `end_slope`, where `last` is the last step that
 * has any. With an `end_slope`, the slopes against the defects go to `costates`. */
static void backward(const Qp *q, long last, const double *slope, const double *end_slope,
                     double *v) {
    const long n = q->n;
    double e[ns + ny], s[ns];
    for (long i = 0; i < ns; i++) e[i] = end_slope ? end_slope[i] : 0;
    for (long k = last; k >= 0; k--) {
        if (end_slope) memcpy(q->costates + k * nx, e, nx * sizeof *e);
        for (long i = 0; i < ny; i++) e[ns + i] = slope[2 * n + k * ny + i];
        apply_transpose(jacobian(q, k), e, s);
        for (long i = 0; i < ns; i++) e[i] = s[i];
        if (!starts_move(q, k)) continue;
        const long first = q->move_of_step[k] * nu;
        for (long i = 0; i < nu; i++) {
            e[nx + i] = -slope[n + first + i];
            v[first + i] = 0;
        }
        for (long i = 0; i < nu; i++) {
            const double *g = q->gains + (first + i) * (ns + nu);
            const double pull = s[nx + i] + slope[first + i] + slope[n + first + i];
            add(ns, pull, g, e);
            add(nu, pull, g + ns, v + first);
        }
    }
}

/* The sum of squares of what each input's first move does to the outputs. */
void measure_influence(const Qp *q) {
    double s[ns], out[ns + ny];
    for (long i = 0; i < nu; i++) {
        clear(s, ns);
        q->influence[i] = 0;
        for (long k = 0; k < q->steps; k++) {
            s[nx + i] = q->move_of_step[k] == 0;
            apply(jacobian(q, k), s, out);
            for (long r = 0; r < nx; r++) s[r] = out[r];
            q->influence[i] += dot(ny, out + ns, out + ns);
        }
    }
}
