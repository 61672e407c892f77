/* Dirichlet problems for A = sum of kappa[e] matrices[e], from (draws, ...) arrays to (draws, ...) arrays. */
#include "topology.h"

#define MOST_CORNERS 16

INLINE void element_row(const int n, int terms, const pack *entries, const pack *const *from, int column, pack *to) {
    pack sum[4];
    UNROLL for (int r = 0; r < n; r++) sum[r] = to[column + r];
    for (int b = 0; b < terms; b++) UNROLL for (int r = 0; r < n; r++) sum[r] -= entries[b] * from[b][column + r];
    UNROLL for (int r = 0; r < n; r++) to[column + r] = sum[r];
}

/* y -= A x in the first n columns, over the listed elements and the slots of x from `lowest` on.
   `row_of` maps slots to rows of y; without it, the rows are the slots below `lowest`. */
static void subtract_elements(const topology *t, int listed, const int32_t *list, const double *matrices,
                              const pack *kappa, int lowest, const pack *x, ptrdiff_t x_row, int n,
                              const int32_t *row_of, pack *y, ptrdiff_t y_row) {
    const int k = t->corners;
    for (int i = 0; i < listed; i++) {
        const ptrdiff_t e = list[i];
        const int32_t *slots = t->slots + e * k;
        const pack *from[MOST_CORNERS];
        int corner[MOST_CORNERS], terms = 0;
        for (int b = 0; b < k; b++)
            if (slots[b] >= lowest) corner[terms] = b, from[terms++] = x + slots[b] * x_row;
        for (int a = 0; a < k; a++) {
            const int row = row_of ? row_of[slots[a]] : slots[a] < lowest ? slots[a] : -1;
            if (row < 0) continue;
            pack entries[MOST_CORNERS];
            for (int b = 0; b < terms; b++) entries[b] = matrices[(e * k + a) * k + corner[b]] * kappa[e];
            for (int r = 0; r < n; r += 4) {
                UP_TO_4(n - r, 4, element_row, terms, entries, from, r, y + row * y_row);
            }
        }
    }
}

/* Write the kept rows of x to (draws, kept, count), through a buffer that is transposed when full. */
static void write_kept(const topology *t, const pack *x, ptrdiff_t count, double *out, int draws) {
    enum { BUFFER = 64 };
    pack buffer[BUFFER];
    int filled = 0;
    for (int i = 0; i < t->n_kept; i++)
        for (int r = 0; r < count; r++) {
            buffer[filled++] = x[t->kept[i] * count + r];
            if (filled < BUFFER) continue;
            write_rows(out, t->n_kept * count, buffer, 1, BUFFER, draws);
            out += BUFFER, filled = 0;
        }
    write_rows(out, t->n_kept * count, buffer, 1, filled, draws);
}

/* Solve for c sets of boundary values, (fixed, c) at `boundary_stride` a draw, and for e loads, (nodes, e).
   `solution` is (draws, kept, c + e). `matrix`, unless NULL, gets test' A solution[:, :c] as (draws, rows, c);
   test is (tested, rows), or NULL for the solution itself.
   work holds the factors and elements + nodes (c + e) + tested (c + rows) + rows c packs. */
void solve_elements(const plan *p, const topology *t, const double *matrices, const double *weights, int64_t draws,
                    const double *kappa, int c, const double *boundary, int64_t boundary_stride, int e,
                    const double *loads, int rows, const double *test, double *solution, double *matrix,
                    uint8_t *solved, double *work) {
    const factors f = lay_out(p, work);
    const ptrdiff_t count = c + e, n = p->size;
    pack *coefficient = f.end, *x = coefficient + t->elements, *flux = x + t->nodes * count;
    pack *tests = flux + (ptrdiff_t)t->n_tested * c, *product = tests + (ptrdiff_t)t->n_tested * rows;
    if (matrix && test)
        for (ptrdiff_t i = 0; i < (ptrdiff_t)t->n_tested * rows; i++) tests[i] = splat(test[i]);
    for (int64_t draw = 0; draw < draws; draw += WIDTH) {
        const int live = MIN(WIDTH, draws - draw);
        read_rows(coefficient, 1, kappa + draw * t->elements, t->elements, t->elements, live);
        if (draw == 0 || boundary_stride)
            for (ptrdiff_t i = n; i < t->nodes; i++) {
                read_rows(x + i * count, 1, boundary + draw * boundary_stride + (i - n) * c, boundary_stride, c, live);
                for (int r = c; r < count; r++) x[i * count + r] = splat(0);
            }
        memset(x, 0, n * count * sizeof(pack));
        for (ptrdiff_t node = 0; e && node < t->nodes; node++)
            if (t->node_slot[node] < n)
                for (int r = 0; r < e; r++) x[t->node_slot[node] * count + c + r] = splat(loads[node * e + r]);
        subtract_elements(t, t->n_coupling, t->coupling, matrices, coefficient, n, x, count, c, NULL, x, count);

        const pack_mask good = factorise(p, &f, coefficient, 1, t->sources, weights, x, count, t->reached, c);
        substitute_back(p, &f, x, count, t->wanted);
        for (int lane = 0; lane < live; lane++) solved[draw + lane] = LANE(good, lane) != 0;
        write_kept(t, x, count, solution + draw * t->n_kept * count, live);
        if (!matrix) continue;

        memset(flux, 0, (size_t)t->n_tested * c * sizeof(pack));
        memset(product, 0, (size_t)rows * c * sizeof(pack));
        subtract_elements(t, t->n_formed, t->formed, matrices, coefficient, 0, x, count, c, t->tested_row, flux, c);
        if (test) gather_product(rows, c, t->n_tested, tests, flux, c, t->identity, product, c, 0);
        else {
            gather_product(c, c, t->n_tested, flux, x, count, t->tested, product, c, 1);
            for (int i = 0; i < c; i++)
                for (int j = 0; j < i; j++) product[j * c + i] = product[i * c + j];
        }
        write_rows(matrix + draw * rows * c, rows * c, product, 1, rows * c, live);
    }
}
