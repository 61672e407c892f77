/* Look-up, the maps around the coarse solve, and field moments. */
#include <stdint.h>

#include "grams.h"

static const lanes ZERO = {0};

/* Copy each block's entries from the rows of its table that the samples name. */
void table_entries(int64_t tiles, int64_t blocks, const int64_t *table, const double *values,
                   int64_t index_count, const int32_t *rows, int64_t entry_count, double *entries) {
    for (int64_t tile = 0; tile < tiles; tile++)
        for (const int64_t *b = table; b < table + 4 * blocks; b += 4) {
            const int64_t first_entry = b[0], count = b[1], first_value = b[2], index = b[3];
            const int32_t *row = rows + (tile * index_count + index) * LANES;
            lanes *out = (lanes *)entries + tile * entry_count + first_entry;
            const double *from[LANES];
            int same = 1;
            for (int lane = 0; lane < LANES; lane++) {
                from[lane] = values + first_value + row[lane] * count;
                same &= row[lane] == row[0];
            }
            int64_t j = 0;
            for (; same && j < count; j++) out[j] = from[0][j] - ZERO;
            for (; j + WIDTH <= count; j += WIDTH)
                UNROLL for (int part = 0; part < PACKS_PER_TILE; part++) {
                    pack v[WIDTH];
                    UNROLL for (int k = 0; k < WIDTH; k++) v[k] = *(const loose_pack *)(from[part * WIDTH + k] + j);
                    transpose(v);
                    UNROLL for (int k = 0; k < WIDTH; k++) ((pack *)(out + j + k))[part] = v[k];
                }
            for (; j < count; j++)
                out[j] = (lanes){from[0][j], from[1][j], from[2][j], from[3][j],
                                 from[4][j], from[5][j], from[6][j], from[7][j]};
        }
}

/* Each load's solution on each block, from tables of (rows, columns, modes); `out` has a row for each sample. */
void table_coordinates(int64_t draws, int64_t blocks, const int64_t *table, const double *values,
                       const int32_t *slots, int64_t index_count, const int32_t *rows, int64_t loads,
                       int64_t state_size, const double *state, int64_t load_size, double *out) {
    for (int64_t draw = 0; draw < draws; draw++)
        for (const int64_t *b = table; b < table + 6 * blocks; b += 6) {
            const int64_t start = b[0], modes = b[1], columns = b[2], first_value = b[3], first_slot = b[4];
            const double *basis = values + first_value + rows[draw * index_count + b[5]] * columns * modes;
            const double *weights = state + PACK_OFFSET(draw, state_size);
            for (int64_t load = 0; load < loads; load++) {
                const int32_t *slot = slots + first_slot + load * columns;
                double *own = out + (draw * loads + load) * load_size + start;
                for (int64_t q = 0; modes < WIDTH && q < modes; q++) {
                    own[q] = 0;
                    for (int64_t c = 0; c < columns; c++) own[q] += weights[LANES * slot[c]] * basis[c * modes + q];
                }
                for (int64_t next = 0; modes >= WIDTH && next < modes; next += WIDTH) {
                    const int64_t q = MIN(next, modes - WIDTH); /* the last pack overlaps the one before */
                    pack sum = splat(0);
                    for (int64_t c = 0; c < columns; c++)
                        sum += weights[LANES * slot[c]] * *(const loose_pack *)(basis + c * modes + q);
                    *(loose_pack *)(own + q) = sum;
                }
            }
        }
}

/* out[i] = sum over the terms t of result i of weights[t] * entries[first[t]] * state[second[t]] */
void bilinear(int64_t tiles, int64_t results, const int32_t *starts, const double *weights, const int32_t *first,
              const int32_t *second, int64_t entry_count, const double *entries, int64_t state_size,
              const double *state, double *out) {
    for (int64_t tile = 0; tile < tiles; tile++) {
        const lanes *left = (const lanes *)entries + tile * entry_count;
        const lanes *right = (const lanes *)state + tile * state_size;
        for (int64_t i = 0; i < results; i++) {
            lanes sum = ZERO;
            for (int32_t t = starts[i]; t < starts[i + 1]; t++) sum += weights[t] * left[first[t]] * right[second[t]];
            ((lanes *)out)[tile * results + i] = sum;
        }
    }
}

/* `add_gram` for each segment of the rows; the table has its first row, its height and its place in `out`. */
void segment_grams(int64_t draws, const double *rows, int64_t segments, const int64_t *table, double *out) {
    for (const int64_t *s = table; s < table + 3 * segments; s += 3)
        add_gram(s[1], draws, rows + s[0] * draws, draws, out + s[2]);
}
