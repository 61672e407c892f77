/* The reduced Galerkin systems of one group of columns. program.py lays out what is read here. */
#include "wide.h"

#define FEW 8
#define AT(i, j) ((i) * ((i) + 1) / 2 + (j)) /* in a packed triangle */

enum { AFFINE, EXP, TANH };                      /* how the terms follow from the variables */
enum { FIXED_TESTS, SCHUR, ALL_PAIRS };          /* how the matrix is formed */
enum { CONSTANT, PLAIN, OSCILLATORY, PARTICULAR }; /* kinds of group */

/* Columns that share a basis: n modes inside the patch, z on its boundary, and m lifts. */
typedef struct { int32_t kind, n, z, m, extra_rows; } group;

typedef struct {
    int32_t variables, terms, checks, transform, form, rows, columns, particular, corners, sketches, modes, groups;
    group group[];
} program;

/* A further bit of `form` says that the reduced matrices are not symmetric, and are given whole. */
#define FORM(s) ((s)->form & 3)
#define IS_SQUARE(s) ((s)->form & 4)

/* Solve S y[j] = -y[j] for m rows of y, where S is a packed triangle. Lowers `softest` to the least pivot. */
INLINE void solve_symmetric(int n, int m, wide *s, wide *y, ptrdiff_t y_row, wide *work, wide *softest) {
    wide *pivots = work, *column = work + n, *row = s;
    for (int j = 0; j < n; row += ++j) {
        for (int k = 0; k < j; k++) EACH column[k].p[p] = -row[k].p[p] * pivots[k].p[p];
        const rows below = {row + j, j + 1, 1}, own = dense(y + j, y_row);
        dot(n - j, j, (rows){row, j + 1, 1}, column, below, below);
        dot(m, j, dense(y, y_row), column, own, own);
        wide inverse;
        EACH pivots[j].p[p] = row[j].p[p], inverse.p[p] = 1 / row[j].p[p];
        EACH softest->p[p] = smaller(softest->p[p], row[j].p[p]);
        wide *entry = row + j;
        for (int i = j + 1; i < n; i++) {
            entry += i;
            EACH entry->p[p] *= inverse.p[p];
        }
        for (int i = 0; i < m; i++) EACH y[i * y_row + j].p[p] *= inverse.p[p];
    }
    for (int j = n - 1; j >= 0; j--) {
        for (int k = j + 1; k < n; k++) EACH column[k].p[p] = s[AT(k, j)].p[p];
        const rows own = dense(y + j, y_row);
        dot(m, n - 1 - j, dense(y + j + 1, y_row), column + j + 1, own, own);
        for (int i = 0; i < m; i++) EACH y[i * y_row + j].p[p] = -y[i * y_row + j].p[p];
    }
}

/* The same for a full matrix, by Gaussian elimination. A coercive form needs no pivoting. */
static void solve_square(int n, int m, wide *s, wide *y, ptrdiff_t y_row, wide *softest) {
    for (int k = 0; k < n; k++) {
        wide *pivot = s + k * n;
        EACH softest->p[p] = smaller(softest->p[p], pivot[k].p[p]), pivot[k].p[p] = 1 / pivot[k].p[p];
        for (int i = k + 1; i < n; i++) {
            wide *row = s + i * n, factor;
            EACH factor.p[p] = row[k].p[p] * pivot[k].p[p];
            for (int j = k + 1; j < n; j++) EACH row[j].p[p] -= factor.p[p] * pivot[j].p[p];
            for (wide *x = y; x < y + m * y_row; x += y_row) EACH x[i].p[p] -= factor.p[p] * x[k].p[p];
        }
    }
    for (int k = n - 1; k >= 0; k--) {
        const rows own = dense(y + k, y_row);
        dot(m, n - 1 - k, dense(y + k + 1, y_row), s + k * n + k + 1, own, own);
        for (int i = 0; i < m; i++) EACH y[i * y_row + k].p[p] *= -s[k * n + k].p[p];
    }
}

/* Modes have unit energy in the mean medium, so the least pivot estimates min kappa / mean kappa. The residual
   of an extension scales with that; a particular solution shrinks as kappa grows, and its residual does not. */
INLINE void add_residual(wide *estimate, wide squares, wide softest, int is_extension) {
    EACH {
        if (is_extension) squares.p[p] /= softest.p[p] * softest.p[p];
        estimate->p[p] += squares.p[p] + infinite_unless(softest.p[p] > 0);
    }
}

/* One Galerkin solve. The table gives the triangle of the n modes and then, each against all modes and lifts,
   the rows of the z boundary modes, the lifts, the sketches and any extra ones. y holds m rows whose z boundary
   coefficients are known. Adds the squared residual to `estimate`, and returns the first of the lifts' rows. */
static wide *solve_reduced(const program *s, group g, const double **numbers, const wide *theta, wide *y,
                           ptrdiff_t y_row, wide *estimate, wide *work) {
    const int n = g.n, free = n + g.z, all = free + g.m, terms = s->terms + 1;
    const int triangle = IS_SQUARE(s) ? n * n : n * (n + 1) / 2;
    const int entries = triangle + (g.z + g.m + s->sketches + g.extra_rows) * all;
    const double *weights = *numbers;
    *numbers += g.m + (ptrdiff_t)entries * terms;
    combine(entries, terms, by_columns(weights + g.m, entries), theta, work, 1);
    wide *boundary = work + triangle, *lifts = boundary + g.z * all, *sketches = lifts + g.m * all;
    wide *spare = work + entries;

    wide softest = constant(__builtin_inf()), squares = constant(0);
    for (int j = 0; j < g.m; j++) {
        wide *own = y + j * y_row;
        for (int i = 0; i < n; i++) {
            wide sum = lifts[j * all + i];
            for (int k = 0; k < g.z; k++) EACH sum.p[p] += boundary[k * all + i].p[p] * own[n + k].p[p];
            own[i] = sum;
        }
        if (g.kind != PARTICULAR && weights[j] > 0)
            EACH softest.p[p] = smaller(softest.p[p], weights[j] * lifts[j * all + free + j].p[p]);
    }
    if (IS_SQUARE(s)) solve_square(n, g.m, work, y, y_row, &softest);
    else solve_symmetric(n, g.m, work, y, y_row, spare, &softest);
    for (int j = 0; j < g.m; j++) {
        dot(s->sketches, free, dense(sketches, all), y + j * y_row, dense(sketches + free + j, all), dense(spare, 1));
        for (int k = 0; k < s->sketches; k++) EACH squares.p[p] += weights[j] * spare[k].p[p] * spare[k].p[p];
    }
    add_residual(estimate, squares, softest, g.kind != PARTICULAR);
    return lifts;
}

/* Write a group's columns of the matrix, whose first is at `matrix`; for Galerkin, its diagonal block. */
INLINE void form_matrix(const program *s, group g, wide *lifts, wide *y, wide *matrix) {
    const int free = g.n + g.z, all = free + g.m, c = s->columns;
    wide *extra = lifts + (g.m + s->sketches) * all, *flux = extra + g.extra_rows * all;
    for (int j = 0; j < g.m; j++) {
        wide *from = FORM(s) == SCHUR ? lifts + j * all : extra, *diagonal = matrix + j * c + j;
        const int count = FORM(s) == SCHUR ? g.m - j : g.extra_rows;
        const rows to = FORM(s) == ALL_PAIRS ? dense(flux, 1) : dense(FORM(s) == SCHUR ? diagonal : matrix + j, c);
        dot(count, free, dense(from, all), y + j * free, dense(from + free + j, all), to);
        if (FORM(s) == ALL_PAIRS)
            dot(g.m - j, free, dense(y + j * free, free), flux, dense(flux + free + j, 1), dense(diagonal, c));
        for (int i = 1; FORM(s) != FIXED_TESTS && i < g.m - j; i++) diagonal[i] = diagonal[i * c];
    }
}

/* solve_reduced and form_matrix for one column with at most FEW modes, as in MsFEM, without leaving registers. */
INLINE void solve_column(const int n, const program *s, const double *table, const wide *theta, wide *y, wide *estimate,
                         wide *matrix) {
    const int triangle = n * (n + 1) / 2, own = triangle + n + 1, terms = s->terms + 1, probes = s->sketches + s->rows;
    const ptrdiff_t entries = own + probes * (n + 1);
    wide softest, squares = constant(0);
    for (int p = 0; p < SPAN; p++) {
        pack a[(FEW + 1) * (FEW + 2) / 2]; /* the triangle, with the lift's row as its last */
        UNROLL for (int i = 0; i < own; i++) a[i] = splat(table[i]);
        for (int t = 1; t < terms; t++)
            UNROLL for (int i = 0; i < own; i++) a[i] += table[t * entries + i] * theta[t].p[p];
        pack least = a[own - 1], *x = a + triangle;
        UNROLL for (int k = 0; k < n; k++) {
            const pack pivot = a[AT(k, k)], inverse = 1 / pivot;
            least = smaller(least, pivot);
            UNROLL for (int i = n; i > k; i--) {
                const pack factor = a[AT(i, k)] * inverse;
                UNROLL for (int j = k + 1; j <= MIN(i, n - 1); j++) a[AT(i, j)] -= factor * a[AT(j, k)];
                a[AT(i, k)] = factor;
            }
        }
        UNROLL for (int k = n - 1; k >= 0; k--) {
            y[k].p[p] = -x[k];
            UNROLL for (int j = 0; j < k; j++) x[j] -= a[AT(k, j)] * x[k];
        }
        softest.p[p] = least;
    }
    wide x[FEW];
    UNROLL for (int i = 0; i < n; i++) x[i] = y[i];
    for (int r = 0; r < probes; r++) {
        wide sum = constant(0);
        for (int t = 0; t < terms; t++) {
            const double *row = table + t * entries + own + r * (n + 1);
            wide part = constant(row[n]);
            UNROLL for (int i = 0; i < n; i++) EACH part.p[p] += row[i] * x[i].p[p];
            EACH sum.p[p] += part.p[p] * theta[t].p[p];
        }
        if (r < s->sketches) EACH squares.p[p] += sum.p[p] * sum.p[p];
        else EACH matrix[(r - s->sketches) * s->columns].p[p] = sum.p[p];
    }
    add_residual(estimate, squares, softest, 1);
}

static void solve_few(const program *s, int n, const double **numbers, const wide *theta, wide *y, wide *estimate,
                      wide *matrix) {
    const double *table = *numbers + 1;
    *numbers = table + (n * (n + 1) / 2 + (1 + s->sketches + s->rows) * (n + 1)) * (s->terms + 1);
    UNROLL for (int size = 0; size <= FEW; size++)
        if (n == size) solve_column(size, s, table, theta, y, estimate, matrix);
}
