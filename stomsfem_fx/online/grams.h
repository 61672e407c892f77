/* Second moments of a few long rows. */
#include "lanes.h"

/* totals[k] = the sum of the lanes of sums[k], for 16 of them. */
INLINE void add_up_lanes(pack *sums, double *totals) {
    UNROLL for (int first = 0; first < 16; first += WIDTH) {
        transpose(sums + first);
        UNROLL for (int k = 1; k < WIDTH; k++) sums[first] += sums[first + k];
        *(loose_pack *)(totals + first) = sums[first];
    }
}

/* Add the lower triangle of Y Y' to `out`, row by row, where Y is (height, draws) with rows `stride` apart. */
static void add_gram(int64_t height, int64_t draws, const double *rows, int64_t stride, double *out) {
    for (int64_t i = 0; i < height; i += 4)
        for (int64_t j = 0; j <= i; j += 4) {
            const double *a[4], *b[4];
            pack sums[16];
            double totals[16];
            UNROLL for (int k = 0; k < 4; k++) {
                a[k] = rows + MIN(i + k, height - 1) * stride, b[k] = rows + MIN(j + k, height - 1) * stride;
                UNROLL for (int l = 0; l < 4; l++) sums[4 * k + l] = splat(0);
            }
            int64_t d = 0;
            for (; d + WIDTH <= draws; d += WIDTH) {
                pack right[4];
                UNROLL for (int l = 0; l < 4; l++) right[l] = in_register(*(const loose_pack *)(b[l] + d));
                UNROLL for (int k = 0; k < 4; k++) {
                    const pack left = in_register(*(const loose_pack *)(a[k] + d));
                    UNROLL for (int l = 0; l < 4; l++) sums[4 * k + l] += left * right[l];
                }
            }
            add_up_lanes(sums, totals);
            for (; d < draws; d++)
                UNROLL for (int k = 0; k < 16; k++) totals[k] += a[k / 4][d] * b[k % 4][d];
            for (int k = 0; k < MIN(4, height - i); k++) {
                double *row = out + (i + k) * (i + k + 1) / 2 + j;
                if (j < i) UNROLL for (int l = 0; l < 4; l++) row[l] += totals[4 * k + l];
                else for (int l = 0; l <= k; l++) row[l] += totals[4 * k + l];
            }
        }
}

/* Merge the draws into the mean and centred second moments of `count` earlier ones, as FieldMoments does.
   The rows are overwritten, up to a whole number of packs. */
static inline void merge_moments(int64_t height, int64_t draws, double *rows, int64_t stride, double count,
                                 double *mean, double *gram) {
    const int64_t padded = (draws + WIDTH - 1) / WIDTH * WIDTH;
    const double share = draws / (count + draws), root = __builtin_sqrt(count / (count + draws));
    for (int64_t q = 0; q < height; q++) {
        double *row = rows + q * stride, total = 0;
        pack sum = splat(0);
        for (int64_t d = draws; d < padded; d++) row[d] = 0;
        for (int64_t d = 0; d < padded; d += WIDTH) sum += *(const pack *)(row + d);
        UNROLL for (int lane = 0; lane < WIDTH; lane++) total += LANE(sum, lane);
        const double step = total / draws - mean[q], centre = total / draws - root * step;
        for (int64_t d = 0; d < padded; d += WIDTH) *(pack *)(row + d) -= centre;
        for (int64_t d = draws; d < padded; d++) row[d] = 0;
        mean[q] += share * step;
    }
    add_gram(height, padded, rows, stride, gram);
}
