/* Products with a matrix that is affine in kappa, for a draw in each lane. */
#include "lanes.h"

/* y += A x for the first `count` vectors of each tile. x and y are (tiles, vectors, width or height, LANES) with
   the given strides between tiles, and factors holds (1, kappa). */
void add_products(int64_t terms, const int32_t *rows, const int32_t *columns, const int32_t *cells,
                  const double *weights, int64_t tiles, int64_t n_factors, const double *factors, int64_t count,
                  int64_t width, int64_t x_stride, const double *x, int64_t height, int64_t y_stride, double *y) {
    for (int64_t tile = 0; tile < tiles; tile++)
        for (int lane = 0; lane < LANES; lane += WIDTH) {
            const pack *factor = (const pack *)(factors + (tile * n_factors + 1) * LANES + lane);
            const pack *from = (const pack *)(x + tile * x_stride + lane);
            pack *to = (pack *)(y + tile * y_stride + lane);
            for (int64_t t = 0; t < terms; t++) {
                const pack entry = weights[t] * factor[(ptrdiff_t)cells[t] * PACKS_PER_TILE];
                for (int64_t r = 0; r < count; r++)
                    to[(r * height + rows[t]) * PACKS_PER_TILE] += entry * from[(r * width + columns[t]) * PACKS_PER_TILE];
            }
        }
}
