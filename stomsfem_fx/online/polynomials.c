/* Every block's polynomial fit, for one sample in each SIMD lane. */
#include <stdint.h>

#include "grams.h"

/* Columns of the table that describes each block's polynomial; polynomial_program.py fills it. */
enum {
    VARIABLES, RECIPE, SCALE, ENTRIES,
    MATRIX, MATRIX_TERMS, MATRIX_SIZE, FUNCTIONALS, BASIS_TERMS, COLUMN_ENTRIES, PARTICULAR_ENTRIES,
    FIELD_RECIPE, FIELD_TERMS, BASIS, MODES, COLUMNS, SLOT_COUNT, SLOTS, COORDINATES, MOMENTS, TABLE_WIDTH
};

/* The routines take n = 1 or 2 packs of draws at once; two share each coefficient's load. */
#define WIDEST (REGISTERS == 32 ? 12 : 6)

INLINE void combine_exactly(const int n, const int width, int64_t terms, int64_t stride, const double *coefficients,
                            const pack *features, const pack *factor, double *const *out, ptrdiff_t step) {
    pack sums[2][12];
    UNROLL for (int p = 0; p < n; p++) UNROLL for (int k = 0; k < width; k++) sums[p][k] = splat(0);
    for (int64_t t = 0; t < terms; t++, coefficients += stride, features += n) {
        const pack feature[2] = {in_register(features[0]), in_register(features[n - 1])};
        UNROLL for (int k = 0; k < width; k++) {
            const pack coefficient = in_register(splat(coefficients[k]));
            UNROLL for (int p = 0; p < n; p++) sums[p][k] += coefficient * feature[p];
        }
    }
    UNROLL for (int p = 0; p < n; p++) {
        const pack scale = factor ? factor[p] : splat(1);
        double *to = out[p];
        UNROLL for (int k = 0; k < width; k++) *(loose_pack *)(to + k * step) = sums[p][k] * scale;
    }
}

#define CASE(k) \
    case k: if (k <= WIDEST) combine_exactly(n, k, terms, stride, coefficients, features, factor, out, step); break;

INLINE void combine_any(const int n, int64_t terms, int64_t count, int64_t stride, const double *coefficients,
                        const pack *features, const pack *factor, double **out, ptrdiff_t step) {
    while (count > 0) {
        const int64_t width = count <= WIDEST ? count : count < 2 * WIDEST ? count / 2 : WIDEST;
        switch (width) {
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9) CASE(10) CASE(11) CASE(12)
        }
        count -= width, coefficients += width, out[0] += width * step, out[1] += width * step;
    }
}

/* Write `count` sums over t of factor * coefficients[t, j] * features[t], `step` apart, and advance `out`. */
static void combine(int n, int64_t terms, int64_t count, int64_t stride, const double *coefficients,
                    const pack *features, const pack *factor, double **out, ptrdiff_t step) {
    if (n == 2) combine_any(2, terms, count, stride, coefficients, features, factor, out, step);
    else combine_any(1, terms, count, stride, coefficients, features, factor, out, step);
}

typedef struct {
    const int32_t *indices;
    const double *coefficients, *polynomials, *inputs;
    int64_t polynomial_count, input_count;
    pack *work, *features, *products;
} program;

INLINE pack entry(const double *array, int64_t draw, int64_t count, int64_t index) {
    return *(const pack *)(array + PACK_OFFSET(draw, count) + LANES * index);
}

/* Each term is an earlier product times one 1D polynomial, so it costs a single multiplication. */
INLINE void evaluate_terms(const int n, const program *g, const int64_t *block, int64_t draw, int which,
                           int64_t terms) {
    const int32_t *recipe = g->indices + block[which], *variables = g->indices + block[VARIABLES];
    const int32_t steps = *recipe++;
    pack *work = g->work, *features = g->features;
    const double *polynomials[2];
    UNROLL for (int p = 0; p < n; p++) {
        work[p] = splat(1);
        polynomials[p] = g->polynomials + PACK_OFFSET(draw + p * WIDTH, g->polynomial_count);
    }
    for (int32_t step = 1; step <= steps; step++, recipe += 3) {
        const int64_t earlier = recipe[0], factor = variables[recipe[1]] + recipe[2];
        UNROLL for (int p = 0; p < n; p++)
            work[n * step + p] = work[n * earlier + p] * *(const pack *)(polynomials[p] + LANES * factor);
    }
    for (int64_t t = 0; t < terms; t++) {
        const int64_t product = recipe[t];
        UNROLL for (int p = 0; p < n; p++) features[n * t + p] = work[n * product + p];
    }
}

INLINE void block_entries(const int n, const program *g, const int64_t *b, int64_t draw, int64_t entry_count,
                          double *entries) {
    evaluate_terms(n, g, b, draw, RECIPE, b[MATRIX_TERMS] > b[BASIS_TERMS] ? b[MATRIX_TERMS] : b[BASIS_TERMS]);
    pack scale[2];
    double *out[2];
    UNROLL for (int p = 0; p < 2; p++) {
        const int64_t own = draw + MIN(p, n - 1) * WIDTH;
        scale[p] = entry(g->inputs, own, g->input_count, b[SCALE]);
        out[p] = entries + PACK_OFFSET(own, entry_count) + LANES * b[ENTRIES];
    }
    const double *matrix = g->coefficients + b[MATRIX], *functionals = g->coefficients + b[FUNCTIONALS];
    const int64_t stride = b[COLUMN_ENTRIES] + b[PARTICULAR_ENTRIES];
    combine(n, b[MATRIX_TERMS], b[MATRIX_SIZE], b[MATRIX_SIZE], matrix, g->features, scale, out, LANES);
    combine(n, b[BASIS_TERMS], b[COLUMN_ENTRIES], stride, functionals, g->features, NULL, out, LANES);
    if (b[PARTICULAR_ENTRIES]) {
        UNROLL for (int p = 0; p < n; p++) scale[p] = 1 / scale[p];
        combine(n, b[BASIS_TERMS], b[PARTICULAR_ENTRIES], stride, functionals + b[COLUMN_ENTRIES], g->features,
                scale, out, LANES);
    }
}

/* Mode q of a load goes to rows[(load * load_size + q) * row_size + draw]. */
INLINE void block_coordinates(const int n, const program *g, const int64_t *b, int64_t draw, int64_t loads,
                              int64_t state_size, const double *state, int64_t load_size, int64_t row_size,
                              double *rows) {
    const int64_t terms = b[FIELD_TERMS], width = b[SLOT_COUNT], columns = b[COLUMNS];
    const pack *features = g->features;
    evaluate_terms(n, g, b, draw, FIELD_RECIPE, terms);
    for (int64_t load = 0; load < loads; load++) {
        const int32_t *slots = g->indices + b[SLOTS] + load * width;
        pack *products = g->products;
        for (int64_t c = 0; c < width; c++) {
            pack weight[2];
            UNROLL for (int p = 0; p < n; p++) {
                weight[p] = entry(state, draw + p * WIDTH, state_size, slots[c]);
                __builtin_prefetch(state + PACK_OFFSET(draw + (n + p) * WIDTH, state_size) + LANES * slots[c]);
                if (c >= columns) weight[p] /= entry(g->inputs, draw + p * WIDTH, g->input_count, b[SCALE]);
            }
            for (int64_t t = 0; t < terms; t++)
                UNROLL for (int p = 0; p < n; p++) *products++ = weight[p] * features[n * t + p];
        }
        double *first = rows + load * load_size * row_size + draw;
        double *out[2] = {first, first + WIDTH};
        combine(n, terms * width, b[MODES], b[MODES], g->coefficients + b[BASIS], g->products, NULL, out, row_size);
    }
}

/* Orthonormal polynomials of each standard variable, by t p_n = b_(n+1) p_(n+1) + b_n p_(n-1). */
void tabulate(int64_t tiles, int64_t variables, const int32_t *starts, const int32_t *families,
              const double *recurrences, int64_t input_count, const double *inputs, double *out) {
    for (int64_t tile = 0; tile < tiles; tile++)
        for (int64_t v = 0; v < variables; v++) {
            const lanes t = ((const lanes *)inputs)[tile * input_count + v];
            lanes *p = (lanes *)out + tile * starts[variables] + starts[v];
            const double *b = recurrences + families[v];
            lanes previous = (lanes){0};
            p[0] = (lanes){0} + 1.0;
            for (int32_t n = 0; n + 1 < starts[v + 1] - starts[v]; n++) {
                p[n + 1] = (t * p[n] - b[2 * n] * previous) * b[2 * n + 1];
                previous = p[n];
            }
        }
}

/* `scratch` holds six times `work_size` packs. */
#define PROGRAM                                                                                       \
    pack *work = (pack *)scratch;                                                                     \
    const program g = {indices, coefficients, polynomials, inputs, polynomial_count, input_count,     \
                       work, work + 2 * work_size, work + 4 * work_size}
#define FOR_BLOCKS for (const int64_t *b = table; b < table + blocks * TABLE_WIDTH; b += TABLE_WIDTH)
#define FOR_DRAWS(start, stop, routine, ...)                                                          \
    {                                                                                                 \
        int64_t draw = start;                                                                         \
        for (; draw + WIDTH < stop; draw += 2 * WIDTH) routine(2, &g, b, draw, __VA_ARGS__);          \
        if (draw < stop) routine(1, &g, b, draw, __VA_ARGS__);                                        \
    }

void polynomial_entries(int64_t draws, int64_t blocks, const int64_t *table, const int32_t *indices,
                        const double *coefficients, int64_t polynomial_count, const double *polynomials,
                        int64_t input_count, const double *inputs, int64_t work_size, double *scratch,
                        int64_t entry_count, double *entries) {
    PROGRAM;
    FOR_BLOCKS FOR_DRAWS(0, draws, block_entries, entry_count, entries)
}

/* Each load's solution on each block, in the block's modes. The array at `address` has a row of
   `row_size` for each coordinate, with room for a whole pack at the last draw. */
void polynomial_coordinates(int64_t draws, int64_t blocks, const int64_t *table, const int32_t *indices,
                            const double *coefficients, int64_t polynomial_count, const double *polynomials,
                            int64_t input_count, const double *inputs, int64_t work_size, double *scratch,
                            int64_t loads, int64_t state_size, const double *state, int64_t load_size,
                            int64_t row_size, intptr_t address) {
    PROGRAM;
    FOR_BLOCKS {
        double *rows = (double *)address + b[COORDINATES] * row_size;
        FOR_DRAWS(0, draws, block_coordinates, loads, state_size, state, load_size, row_size, rows)
    }
}

/* The same coordinates, merged into their moments while they are in the cache, `slab` draws at a time.
   `rows` holds loads * modes rows of slab + LANES. */
void polynomial_moments(int64_t draws, int64_t blocks, const int64_t *table, const int32_t *indices,
                        const double *coefficients, int64_t polynomial_count, const double *polynomials,
                        int64_t input_count, const double *inputs, int64_t work_size, double *scratch,
                        int64_t loads, int64_t state_size, const double *state, int64_t slab, double *rows,
                        int64_t count, int64_t load_size, double *mean, int64_t load_moments, double *gram) {
    PROGRAM;
    const int64_t stride = slab + LANES;
    FOR_BLOCKS for (int64_t start = 0; start < draws; start += slab) {
        const int64_t stop = MIN(start + slab, draws);
        FOR_DRAWS(start, stop, block_coordinates, loads, state_size, state, b[MODES], stride, rows - start)
        for (int64_t load = 0; load < loads; load++)
            merge_moments(b[MODES], stop - start, rows + load * b[MODES] * stride, stride, count + start,
                          mean + load * load_size + b[COORDINATES], gram + load * load_moments + b[MOMENTS]);
    }
}
