/* The online stage of the reduced basis, for all blocks. */
#include "solves.h"

#define ROUND_OFF 1e-15

typedef struct {
    const program *program;
    const double *numbers;
    const double *unmix;       /* (columns, columns), transposed: from the rotated columns to the problem's */
    const double *functionals; /* (corners + n_functionals, modes) */
    const int32_t *places;     /* of the variables, the matrix, the functionals' values, the weights */
    int64_t n_functionals, kept_start, coordinate_start;
} block;

/* Spans that run past the end repeat the last pack, and so write it twice. */
INLINE void locate(pack *at[SPAN], const double *array, int64_t n, int64_t draw, int64_t padded) {
    EACH at[p] = (pack *)(array + PACK_OFFSET(MIN(draw + p * WIDTH, padded - WIDTH), n));
}

/* theta = (1, terms). Returns the squared relative misfit of the interpolated kappa at the check cells,
   which is infinite where a variable is out of its range. */
INLINE wide find_terms(const program *s, const double **numbers, pack *const *values, const int32_t *places,
                       wide *theta, wide *work) {
    const int k = s->variables, cells = s->terms + s->checks;
    const double *bounds = *numbers, *rest = bounds + 2 * k;
    wide misfit = constant(0), *x = s->transform == AFFINE ? theta : work;
    theta[0] = x[0] = constant(1);
    for (int i = 0; i < k; i++) EACH {
        const pack value = x[1 + i].p[p] = values[p][places[i] * PACKS_PER_TILE];
        const pack_mask inside = (value >= bounds[2 * i]) & (value <= bounds[2 * i + 1]);
        misfit.p[p] += infinite_unless(inside);
    }
    if (s->transform != AFFINE) {
        const double least = rest[0], range = rest[1] - rest[0];
        combine(cells, k + 1, by_rows(rest + 2, k + 1), x, theta + 1, 1);
        rest += 2 + cells * (k + 1);
        for (wide *beta = theta + 1; beta <= theta + cells; beta++) {
            if (s->transform == EXP) EACH beta->p[p] = least + exponential(beta->p[p]);
            else EACH beta->p[p] = least + range / (1 + exponential(-2 * beta->p[p]));
        }
        combine(s->checks, s->terms, by_rows(rest, s->terms), theta + 1, work, 1);
        rest += s->checks * s->terms;
        for (int i = 0; i < s->checks; i++) EACH {
            const pack relative = work[i].p[p] / theta[1 + s->terms + i].p[p] - 1;
            misfit.p[p] += relative * relative;
        }
    }
    *numbers = rest;
    return misfit;
}

/* Invert in place. The matrix is the identity in the mean medium, and small pivots magnify the errors. */
INLINE void invert(int n, wide *a, wide *estimate) {
    wide gain = constant(1);
    for (int k = 0; k < n; k++) {
        wide *pivot_row = a + k * n, inverse;
        EACH {
            inverse.p[p] = 1 / pivot_row[k].p[p], pivot_row[k].p[p] = splat(1);
            gain.p[p] = larger(gain.p[p], inverse.p[p] * inverse.p[p]);
        }
        for (int j = 0; j < n; j++) EACH pivot_row[j].p[p] *= inverse.p[p];
        for (int i = 0; i < n; i++) {
            if (i == k) continue;
            const wide factor = a[i * n + k];
            a[i * n + k] = constant(0);
            for (int j = 0; j < n; j++) EACH a[i * n + j].p[p] -= factor.p[p] * pivot_row[j].p[p];
        }
    }
    EACH estimate->p[p] = (estimate->p[p] + ROUND_OFF * ROUND_OFF) * gain.p[p];
}

/* out = a row in the rotated columns, turned to the problem's own. `mixing` is transposed, as `unmix` is. */
INLINE void mix_row(const block *b, wide *mixing, const wide *row, wide *out, ptrdiff_t step) {
    const int c = b->program->columns;
    wide zero = constant(0);
    if (b->program->corners) dot(c, c, dense(mixing, c), row, dense(&zero, 0), dense(out, step));
    else combine(c, c, by_rows(b->unmix, c), row, out, step);
}

INLINE void store(pack *const *entries, int place, const wide *value) {
    if (place >= 0) EACH entries[p][(ptrdiff_t)place * PACKS_PER_TILE] = value->p[p];
}

/* `kept` gets the mixing matrix, if there are corners, and each group's coefficients. */
static wide fill_block(const block *b, pack *const *values, pack *const *entries, wide *kept, wide *work) {
    const program *s = b->program;
    const int c = s->columns, width = c + s->particular, f = s->corners + b->n_functionals;
    const double *numbers = b->numbers + 2;
    wide *theta = work, *matrix = theta + 1 + s->terms + s->checks, *applied = matrix + s->rows * c;
    wide *spare = applied + f * width, *mixing = kept, *y = kept + s->corners * c, estimate = constant(0);
    const wide misfit = find_terms(s, &numbers, values, b->places, theta, spare);

    for (int i = 0; i < s->rows * c; i++) {
        matrix[i] = constant(0);
        EACH __builtin_prefetch(entries[p] + (ptrdiff_t)b->places[s->variables + i] * PACKS_PER_TILE, 1, 2);
    }
    for (int index = 0, column = 0, mode = 0; index < s->groups; index++) {
        const group g = s->group[index];
        const int free = g.n + g.z;
        if (g.kind == OSCILLATORY)
            solve_reduced(s, (group){PLAIN, g.z, 0, g.m, 0}, &numbers, theta, y + g.n, free, &estimate, spare);
        if (g.kind == PLAIN && FORM(s) == FIXED_TESTS && !IS_SQUARE(s) && g.n <= FEW)
            solve_few(s, g.n, &numbers, theta, y, &estimate, matrix + column);
        else if (g.kind != CONSTANT) {
            wide *lifts = solve_reduced(s, g, &numbers, theta, y, free, &estimate, spare);
            if (g.kind != PARTICULAR)
                form_matrix(s, g, lifts, y, matrix + column * (FORM(s) == FIXED_TESTS ? 1 : c + 1));
        }
        for (int j = 0; j < g.m; j++, y += free, column++) {
            const double *functionals = b->functionals + mode;
            combine(f, free, by_rows(functionals, s->modes), y, applied + column, width);
            for (int i = 0; g.kind != PARTICULAR && i < f; i++)
                EACH applied[i * width + column].p[p] += functionals[i * s->modes + free + j];
        }
        mode += free + (g.kind == PARTICULAR ? 0 : g.m);
    }
    if (s->corners) {
        for (int i = 0; i < c; i++) for (int j = 0; j < c; j++) spare[i * c + j] = applied[i * width + j];
        invert(c, spare, &estimate);
        for (int i = 0; i < c; i++) combine(c, c, by_rows(b->unmix, c), spare + i * c, mixing + i, c);
    }

    const int32_t *places = b->places + s->variables;
    wide *row = spare + c * c;
    if (FORM(s) != FIXED_TESTS) for (int i = 0; i < c; i++) mix_row(b, mixing, matrix + i * c, spare + i, c);
    for (int i = 0; i < s->rows; i++) {
        mix_row(b, mixing, (FORM(s) == FIXED_TESTS ? matrix : spare) + i * c, row, 1);
        for (int j = 0; j < c; j++) store(entries, *places++, row + j);
    }
    for (int i = s->corners; i < f; i++) {
        mix_row(b, mixing, applied + i * width, row, 1);
        for (int j = 0; j < width; j++) store(entries, *places++, j < c ? row + j : applied + i * width + j);
    }
    EACH estimate.p[p] = b->numbers[0] * estimate.p[p] + b->numbers[1] * misfit.p[p];
    return estimate;
}

/* The blocks' arrays lie scattered, and small ones are done before the processor would have learned so. */
INLINE void prefetch_block(const block *b) {
    for (int i = 0; i < 24; i++) __builtin_prefetch(b->numbers + 8 * i, 0, 2);
    for (int i = 0; i < 12; i++) __builtin_prefetch(b->functionals + 8 * i, 0, 2);
    for (int i = 0; i < 3; i++) {
        __builtin_prefetch((const int32_t *)b->program + 16 * i);
        __builtin_prefetch(b->places + 16 * i);
        __builtin_prefetch(b->unmix + 8 * i);
    }
}

int span_draws(void) { return SPAN * WIDTH; }

/* `estimates` is (blocks, padded). `kept` is (spans, kept_size) wides, or one span's worth if kept_size is 0. */
void fill_entries(int64_t blocks, const void *table, int64_t padded, int64_t n_values, const double *values,
                  int64_t n_entries, double *entries, double *estimates, int64_t kept_size, double *kept,
                  double *work) {
    for (const block *b = table; blocks > 0; blocks--, b++, estimates += padded)
        for (int64_t draw = 0, span = 0; draw < padded; draw += SPAN * WIDTH, span++) {
            if (draw == 0 && blocks > 1) prefetch_block(b + 1);
            pack *from[SPAN], *to[SPAN];
            locate(from, values, n_values, draw, padded);
            locate(to, entries, n_entries, draw, padded);
            wide *own = (wide *)kept + (kept_size ? span * kept_size + b->kept_start : 0);
            const wide estimate = fill_block(b, from, to, own, (wide *)work);
            EACH *(loose_pack *)(estimates + MIN(draw + p * WIDTH, padded - WIDTH)) = estimate.p[p];
        }
}

/* The coordinates of one load's field: those of the basis functions, times their weights. */
static wide *block_coordinates(const block *b, int load, pack *const *state, wide *kept, wide *work) {
    const program *s = b->program;
    const int c = s->columns, width = c + s->particular;
    const int32_t *places = b->places + s->variables + s->rows * c + (b->n_functionals + load) * width;
    wide *given = work, *weights = given + width, *first = weights + width, *out = first, *y = kept + s->corners * c;
    for (int j = 0; j < width; j++)
        EACH given[j].p[p] = places[j] < 0 ? splat(0) : state[p][places[j] * PACKS_PER_TILE];
    for (int i = 0; i < width; i++) {
        wide sum = i < c ? constant(0) : given[i];
        for (int j = 0; i < c && j < c; j++) {
            if (s->corners) EACH sum.p[p] += kept[j * c + i].p[p] * given[j].p[p];
            else EACH sum.p[p] += b->unmix[j * c + i] * given[j].p[p];
        }
        weights[i] = sum;
    }
    for (const group *g = s->group; g < s->group + s->groups; g++) {
        const int free = g->n + g->z;
        for (int i = 0; i < free; i++) {
            wide sum = constant(0);
            for (int j = 0; j < g->m; j++) EACH sum.p[p] += y[j * free + i].p[p] * weights[j].p[p];
            *out++ = sum;
        }
        for (int j = 0; g->kind != PARTICULAR && j < g->m; j++) *out++ = weights[j];
        y += g->m * free, weights += g->m;
    }
    return first;
}

/* `out` is (draws, loads, width). */
void fill_coordinates(int64_t blocks, const void *table, int64_t draws, int64_t n_state, const double *state,
                      int64_t kept_size, double *kept, int64_t loads, int64_t width, double *out, double *work) {
    const int64_t padded = (draws + LANES - 1) / LANES * LANES;
    for (int64_t draw = 0, span = 0; draw < draws; draw += SPAN * WIDTH, span++) {
        pack *from[SPAN];
        locate(from, state, n_state, draw, padded);
        for (const block *b = table; b < (const block *)table + blocks; b++)
            for (int load = 0; load < loads; load++) {
                wide *own = (wide *)kept + span * kept_size + b->kept_start;
                wide *found = block_coordinates(b, load, from, own, (wide *)work);
                for (int64_t p = 0, first = draw; p < SPAN && first < draws; p++, first += WIDTH)
                    write_rows(out + (first * loads + load) * width + b->coordinate_start, loads * width, found->p + p,
                               SPAN, b->program->modes, MIN(WIDTH, draws - first));
            }
    }
}
