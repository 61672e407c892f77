/* Left-looking supernodal A = L D U without pivoting, one matrix in each lane. A symmetric one has U = L'.
   Right-hand sides x are (size, count) packs in elimination order. */
#include <stdint.h>
#include <string.h>

#include "plan.h"
#include "products.h"

#define STRIP 4     /* columns eliminated together within a panel */
#define AHEAD 24    /* terms; their values lie scattered, where the processor cannot foresee them */
#define GROWTH 1e4

typedef struct {
    pack *panels, *pivots, *inverses, *allowance, *scaled;
    int32_t *place; /* row -> its position in the current panel */
    pack *end;
} factors;

/* Analysis.work in Python is the number of packs that this takes. */
static factors lay_out(const plan *p, double *work) {
    factors f = {.panels = (pack *)work};
    f.pivots = f.panels + p->panel_start[p->supernodes];
    f.inverses = f.pivots + p->size;
    f.allowance = f.inverses + p->size;
    f.scaled = f.allowance + p->size;
    f.place = (int32_t *)(f.scaled + p->widest * p->widest + LANES);
    f.end = (pack *)f.place + p->size;
    return f;
}

typedef struct {
    int first, width, height;
    const int32_t *rows;
    pack *lower, *upper;
} panel;

INLINE panel panel_of(const plan *p, const factors *f, int s) {
    panel v = {p->first[s], p->first[s + 1] - p->first[s], p->row_start[s + 1] - p->row_start[s],
               p->rows + p->row_start[s], f->panels + p->panel_start[s], NULL};
    v.upper = v.lower + (p->symmetric ? 0 : (ptrdiff_t)v.height * v.width);
    return v;
}

/* Subtract what the columns [column, column + depth) of `from` add to those named by its rows [row, row + count). */
INLINE void apply_update(const factors *f, const panel *from, int row, int count, int column, int depth,
                         const panel *to) {
    const ptrdiff_t corner = (ptrdiff_t)row * from->width + column;
    const pack *a = from->lower + corner, *b = from->upper + corner;
    for (pack *c = to->lower;; c = to->upper) {
        for (int k = 0; k < depth; k++) {
            const pack pivot = f->pivots[from->first + column + k];
            for (int j = 0; j < count; j++) f->scaled[k * count + j] = pivot * b[j * from->width + k];
        }
        update_panel(from->height - row, count, depth, a, from->width, f->scaled, c, to->width, from->rows + row,
                     f->place, to->first);
        if (c == to->upper) return;
        const pack *kept = a;
        a = b, b = kept;
    }
}

/* Turn rows of `n` updated entries into multipliers; `other` is the opposite factor's diagonal block. */
INLINE void divide_rows(const int n, int rows, pack *row, const pack *other, int stride, const pack *inverses) {
    pack block[STRIP][STRIP], inverse[STRIP];
    UNROLL for (int j = 0; j < n; j++) {
        inverse[j] = inverses[j];
        UNROLL for (int k = 0; k < j; k++) block[j][k] = other[j * stride + k];
    }
    for (; rows > 0; rows--, row += stride) {
        pack value[STRIP];
        UNROLL for (int j = 0; j < n; j++) {
            value[j] = row[j];
            UNROLL for (int k = 0; k < j; k++) value[j] -= value[k] * block[j][k];
            row[j] = value[j] * inverse[j];
        }
    }
}

INLINE void eliminate_strip(const int n, const factors *f, const panel *v, int column) {
    const int w = v->width, unsymmetric = v->upper != v->lower;
    pack *lower = v->lower + column * (w + 1), *upper = v->upper + column * (w + 1);
    pack *pivots = f->pivots + v->first + column, *inverses = f->inverses + v->first + column;
    UNROLL for (int j = 0; j < n; j++) {
        divide_rows(j, 1, lower + j * w, upper, w, inverses);
        if (unsymmetric) divide_rows(j, 1, upper + j * w, lower, w, inverses);
        pack pivot = lower[j * w + j];
        UNROLL for (int k = 0; k < j; k++) pivot -= lower[j * w + k] * pivots[k] * upper[j * w + k];
        pivots[j] = pivot, inverses[j] = 1 / pivot;
    }
    divide_rows(n, v->height - column - n, lower + n * w, upper, w, inverses);
    if (unsymmetric) divide_rows(n, v->height - column - n, upper + n * w, lower, w, inverses);
}

/* For a single draw, a register holds several right-hand sides. Returns how many of the n it has done. */
INLINE int triangle_along_rows(const int forward, const panel *v, pack *x, int n, ptrdiff_t count) {
    int r = 0;
#if WIDTH == 1
    const int w = v->width;
    for (; r + REGISTER_WIDTH <= n; r += REGISTER_WIDTH)
        for (int step = 1; step < w; step++) {
            const int j = forward ? step : w - 1 - step;
            row_part sum = *(row_part *)(x + j * count + r);
            for (int i = 0; i < step; i++) {
                const int k = forward ? i : w - 1 - i;
                sum -= (forward ? v->lower[j * w + k] : v->upper[k * w + j]) * *(row_part *)(x + k * count + r);
            }
            *(row_part *)(x + j * count + r) = sum;
        }
#endif
    return r;
}

INLINE void forward_triangle(const int n, const panel *v, pack *x, ptrdiff_t count) {
    for (int j = 1; j < v->width; j++) {
        pack sum[4];
        UNROLL for (int r = 0; r < n; r++) sum[r] = x[j * count + r];
        for (int k = 0; k < j; k++)
            UNROLL for (int r = 0; r < n; r++) sum[r] -= v->lower[j * v->width + k] * x[k * count + r];
        UNROLL for (int r = 0; r < n; r++) x[j * count + r] = sum[r];
    }
}

INLINE void backward_triangle(const int n, const panel *v, pack *x, ptrdiff_t count) {
    for (int j = v->width - 2; j >= 0; j--) {
        pack sum[4];
        UNROLL for (int r = 0; r < n; r++) sum[r] = x[j * count + r];
        for (int k = v->width - 1; k > j; k--)
            UNROLL for (int r = 0; r < n; r++) sum[r] -= v->upper[k * v->width + j] * x[k * count + r];
        UNROLL for (int r = 0; r < n; r++) x[j * count + r] = sum[r];
    }
}

INLINE void assemble(const plan *p, int s, pack *to, const pack *values, ptrdiff_t step, const int32_t *sources,
                     const double *weights) {
    const int32_t *slots = p->term_slot, stop = p->term_start[s + 1], last = p->term_start[p->supernodes] - 1;
    memset(to, 0, (p->panel_start[s + 1] - p->panel_start[s]) * sizeof(pack));
    for (int t = p->term_start[s]; t < stop; t++) {
        __builtin_prefetch(values + step * sources[MIN(t + AHEAD, last)]);
        to[slots[t]] += (weights ? weights[t] : 1) * values[step * sources[t]];
    }
}

/* Take a finished panel's share of the diagonals of L |D| L' and U' |D| U from what each row is allowed. */
INLINE void spend_allowance(const factors *f, const panel *v) {
    for (int i = 1; i < v->height; i++) {
        const pack *lower = v->lower + (ptrdiff_t)i * v->width, *upper = v->upper + (ptrdiff_t)i * v->width;
        pack sum = f->allowance[v->rows[i]];
        for (int k = 0; k < MIN(i, v->width); k++)
            sum -= (lower[k] * lower[k] + upper[k] * upper[k]) * magnitude(f->pivots[v->first + k]);
        f->allowance[v->rows[i]] = sum;
    }
}

/* One panel's part in replacing the first n columns of x by inv(L D) x. */
static void substitute_forward(const factors *f, const panel *v, pack *x, int n, ptrdiff_t count) {
    pack *own = x + v->first * count;
    for (int r = triangle_along_rows(1, v, own, n, count); r < n; r += 4) {
        UP_TO_4(n - r, 4, forward_triangle, v, own + r, count);
    }
    scatter_product(v->height - v->width, n, v->width, v->lower + v->width * v->width, own, x, count,
                    v->rows + v->width);
    for (int j = 0; j < v->width; j++)
        for (int r = 0; r < n; r++) own[j * count + r] *= f->inverses[v->first + j];
}

/* Assemble and factorise, and replace x by inv(L D) x while each panel is in cache. Term t adds weights[t]
   (or 1) times values[step * sources[t]]. With `reached`, the first `quiet` right-hand sides are known to be
   zero on the supernodes that it does not mark.

   Returns nonzero in the lanes where elimination is sure to have been backward stable. If A is symmetric, that
   is where its pivots are positive; if not, where the diagonals of L |D| L' and U' |D| U are within GROWTH of
   A's, since by Cauchy and Schwarz they bound |L| |D| |U|, and so the error. */
static pack_mask factorise(const plan *p, const factors *f, const pack *values, ptrdiff_t step, const int32_t *sources,
                           const double *weights, pack *x, ptrdiff_t count, const uint8_t *reached, int quiet) {
    pack_mask stable = splat(1) > splat(0);
    if (!p->symmetric) memset(f->allowance, 0, p->size * sizeof(pack));
    for (int s = 0; s < p->supernodes; s++) {
        const panel v = panel_of(p, f, s);
        for (int i = 0; i < v.height; i++) f->place[v.rows[i]] = i;
        assemble(p, s, v.lower, values, step, sources, weights);
        for (int j = 0; !p->symmetric && j < v.width; j++)
            f->allowance[v.first + j] += GROWTH * magnitude(v.lower[j * (v.width + 1)]);

        for (ptrdiff_t u = p->update_start[s]; u < p->update_start[s + 1]; u++) {
            const panel from = panel_of(p, f, p->updates[3 * u]);
            apply_update(f, &from, p->updates[3 * u + 1], p->updates[3 * u + 2], 0, from.width, &v);
        }
        for (int column = 0; column < v.width; column += STRIP) {
            /* A single draw fills its registers from two strips. */
            const int span = WIDTH == 1 ? 2 * STRIP : STRIP, done = column - column % span;
            const int count = MIN(done == column ? span : STRIP, v.width - column), from = done == column ? 0 : done;
            if (column) apply_update(f, &v, column, count, from, column - from, &v);
            UP_TO_4(v.width - column, STRIP, eliminate_strip, f, &v, column);
        }
        if (!p->symmetric) spend_allowance(f, &v);
        for (int j = v.first; j < v.first + v.width; j++) {
            stable &= (pack_mask)(f->pivots[j] * f->inverses[j] > splat(0)); /* NaN if the pivot is 0 or infinite */
            stable &= (pack_mask)(f->pivots[j] * f->inverses[j] < splat(2));
            stable &= (pack_mask)((p->symmetric ? f->pivots : f->allowance)[j] > splat(0));
        }

        const int skipped = reached && !reached[s] ? quiet : 0;
        if (skipped < count) substitute_forward(f, &v, x + skipped, count - skipped, count);
    }
    return stable;
}

/* x = inv(U) x, on the supernodes that `wanted` marks (all if it is NULL). */
static void substitute_back(const plan *p, const factors *f, pack *x, ptrdiff_t count, const uint8_t *wanted) {
    for (int s = p->supernodes - 1; s >= 0; s--) {
        if (wanted && !wanted[s]) continue;
        const panel v = panel_of(p, f, s);
        pack *own = x + v.first * count;
        gather_product(v.width, count, v.height - v.width, v.upper + v.width * v.width, x, count, v.rows + v.width, own,
                       count, 0);
        for (int r = triangle_along_rows(0, &v, own, count, count); r < count; r += 4) {
            UP_TO_4(count - r, 4, backward_triangle, &v, own + r, count);
        }
    }
}
