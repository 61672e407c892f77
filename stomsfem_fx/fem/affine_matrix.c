/* Products with a matrix that is affine in kappa, for a draw in each lane. */
#include "lanes.h"

/* y += A x for the first `count` vectors of each tile. x and y are (tiles, vectors, width or height, LANES) with
   the given strides between tiles, and factors holds (1, kappa). The terms of a row follow each other. */
void add_products(int64_t terms, const int32_t *rows, const int32_t *columns, const int32_t *cells,
                  const double *weights, int64_t tiles, int64_t n_factors, const double *factors, int64_t count,
                  int64_t width, int64_t x_stride, const double *x, int64_t height, int64_t y_stride, double *y) {
    for (int64_t tile = 0; tile < tiles; tile++)
        for (int lane = 0; lane < LANES; lane += WIDTH) {
            const pack *factor = (const pack *)(factors + (tile * n_factors + 1) * LANES + lane);
            const pack *from = (const pack *)(x + tile * x_stride + lane);
            pack *to = (pack *)(y + tile * y_stride + lane);
            /* Four vectors at once, so that a row's sums stay in registers. Past `count` the last is repeated. */
            for (int64_t first = 0; first < count; first += 4) {
                const pack *own[4];
                for (int r = 0; r < 4; r++) own[r] = from + (first + r < count ? first + r : count - 1) * width * PACKS_PER_TILE;
                for (int64_t t = 0; t < terms;) {
                    const int32_t row = rows[t];
                    pack a = {0}, b = {0}, c = {0}, d = {0};
                    for (; t < terms && rows[t] == row; t++) {
                        const pack entry = weights[t] * factor[(ptrdiff_t)cells[t] * PACKS_PER_TILE];
                        const ptrdiff_t at = (ptrdiff_t)columns[t] * PACKS_PER_TILE;
                        a += entry * own[0][at], b += entry * own[1][at], c += entry * own[2][at], d += entry * own[3][at];
                    }
                    const pack sums[4] = {a, b, c, d};
                    for (int r = 0; r < 4 && first + r < count; r++) to[((first + r) * height + row) * PACKS_PER_TILE] += sums[r];
                }
            }
        }
}
