/* Conjugate gradients with a multigrid V-cycle, for one right-hand side in each SIMD lane. */
#include <string.h>

#include "lanes.h"
#include "multigrid.h"

static const lanes ZERO = {0};

/* Entries [from, to) of a row, times x. Two sums halve the chain of dependent additions. */
INLINE lanes row_product(const int32_t *columns, const double *values, int64_t from, int64_t to, const lanes *x) {
    lanes even = ZERO, odd = ZERO;
    for (; from + 1 < to; from += 2)
        even += values[from] * x[columns[from]], odd += values[from + 1] * x[columns[from + 1]];
    if (from < to) even += values[from] * x[columns[from]];
    return even + odd;
}

#define BELOW(i, x) row_product(v->columns, v->values, v->starts[i], v->diagonal[i], x)
#define ABOVE(i, x) row_product(v->columns, v->values, v->diagonal[i] + 1, v->starts[(i) + 1], x)

/* x = the V-cycle applied to b, with a symmetric Gauss-Seidel sweep before and after the coarse correction.
   Each half sweep leaves its triangle's product in `kept`, which spares the next one half of its work. */
static void cycle(int depth, level *const *levels, const lanes *b, lanes *x) {
    const level *v = levels[0];
    const int n = v->size;
    lanes *kept = (lanes *)v->kept;
    if (depth == 1) {
        for (int i = 0; i < n; i++) x[i] = row_product(v->columns, v->values, v->starts[i], v->starts[i + 1], b);
        return;
    }
    const level *next = levels[1];
    lanes *coarse_b = (lanes *)next->b, *coarse_x = (lanes *)next->x;
    for (int i = 0; i < n; i++) kept[i] = BELOW(i, x), x[i] = (b[i] - kept[i]) * v->inverses[i];
    for (int i = n - 1; i >= 0; i--) x[i] -= ABOVE(i, x) * v->inverses[i];
    memset(coarse_b, 0, next->size * sizeof(lanes));
    for (int i = 0; i < n; i++) {
        const lanes residual = kept[i] - BELOW(i, x);
        for (int k = v->parent_starts[i]; k < v->parent_starts[i + 1]; k++)
            coarse_b[v->parents[k]] += v->weights[k] * residual;
    }
    cycle(depth - 1, levels + 1, coarse_b, coarse_x);
    for (int i = 0; i < n; i++)
        x[i] += row_product(v->parents, v->weights, v->parent_starts[i], v->parent_starts[i + 1], coarse_x);
    for (int i = 0; i < n; i++) kept[i] = b[i] - BELOW(i, x), x[i] = (kept[i] - ABOVE(i, x)) * v->inverses[i];
    for (int i = n - 1; i >= 0; i--) x[i] = (kept[i] - ABOVE(i, x)) * v->inverses[i];
}

INLINE lanes dot(int n, const lanes *a, const lanes *b) {
    lanes sum = ZERO;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* `levels` runs from the finest. `residual` holds the right-hand sides; work holds 2 size.
   A lane stops when its preconditioned residual has fallen by `tolerance`. Returns the iterations, or -1. */
int conjugate_gradients(int depth, level *const *levels, double tolerance, int most, lanes *residual,
                        lanes *solution, lanes *work) {
    const level *v = levels[0];
    const int n = v->size;
    lanes *direction = work, *z = work + n, first = ZERO, last = ZERO;
    memset(solution, 0, n * sizeof(lanes));
    memset(direction, 0, n * sizeof(lanes));
    for (int iteration = 0; iteration <= most; iteration++) {
        cycle(depth, levels, residual, z);
        const lanes product = dot(n, residual, z), size = dot(n, z, z);
        if (!iteration) first = size;
        lanes turn = ZERO, step = ZERO, curvature = ZERO;
        int open[LANES], any = 0;
        for (int lane = 0; lane < LANES; lane++) {
            if (!__builtin_isfinite(size[lane])) return -1;
            any |= open[lane] = size[lane] > tolerance * tolerance * first[lane];
            if (open[lane] && iteration) turn[lane] = product[lane] / last[lane];
        }
        if (!any) return iteration;
        for (int i = 0; i < n; i++) direction[i] = z[i] + turn * direction[i];
        for (int i = 0; i < n; i++) {
            z[i] = row_product(v->columns, v->values, v->starts[i], v->starts[i + 1], direction);
            curvature += z[i] * direction[i];
        }
        for (int lane = 0; lane < LANES; lane++) {
            if (open[lane] && !(curvature[lane] > 0 && product[lane] > 0)) return -1;
            if (open[lane]) step[lane] = product[lane] / curvature[lane];
        }
        for (int i = 0; i < n; i++) solution[i] += step * direction[i], residual[i] -= step * z[i];
        last = product;
    }
    return -1;
}
