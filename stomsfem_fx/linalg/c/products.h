/* Register-blocked matrix products on packs. Every routine subtracts its product from c. */
#include "lanes.h"

#define TILE_ROWS 4
#define TILE_COLUMNS (REGISTERS == 32 ? 4 : 3)
#define DEPTH 32 /* of a gathered product's pass, so that its operands stay in the first-level cache */

/* Give `call` its tile's size as constants, so that the sums live in registers. */
#define UP_TO_4(count, most, call, ...)                                                                      \
    if ((count) >= (most)) call(most, __VA_ARGS__);                                                          \
    else if ((count) == 1) call(1, __VA_ARGS__);                                                             \
    else if ((count) == 2 || (most) == 3) call(2, __VA_ARGS__);                                              \
    else call(3, __VA_ARGS__)

#define FOR_TILE(i, j) UNROLL for (int i = 0; i < mr; i++) UNROLL for (int j = 0; j < nr; j++)

/* A single draw has no lanes to fill, so its registers run along the rows of b and c instead. */
typedef double row_part __attribute__((vector_size(8 * REGISTER_WIDTH), aligned(8), may_alias));

INLINE void row_tile(const int parts, const int mr, int depth, const double *a, ptrdiff_t a_row, ptrdiff_t a_step,
                     const double *b, ptrdiff_t b_row, const int32_t *rows, double *const *c, int j,
                     int n, const int32_t *columns, int first) {
    row_part sum[TILE_ROWS][2] = {0};
    for (int k = 0; k < depth; k++, a += a_step) {
        const row_part *row = (const row_part *)(b + j + b_row * (rows ? rows[k] : k));
        UNROLL for (int i = 0; i < mr; i++) UNROLL for (int p = 0; p < parts; p++) sum[i][p] -= a[i * a_row] * row[p];
    }
    UNROLL for (int p = 0; p < parts; p++, j += REGISTER_WIDTH) {
        const int live = MIN(REGISTER_WIDTH, n - j);
        if (!columns || (live == REGISTER_WIDTH && columns[j + live - 1] - columns[j] == live - 1))
            UNROLL for (int i = 0; i < mr; i++) *(row_part *)(c[i] + (columns ? columns[j] - first : j)) += sum[i][p];
        else {
            double parted[TILE_ROWS][REGISTER_WIDTH];
            UNROLL for (int i = 0; i < mr; i++) *(row_part *)parted[i] = sum[i][p];
            for (int q = 0; q < live; q++)
                UNROLL for (int i = 0; i < mr; i++) c[i][columns[j + q] - first] += parted[i][q];
        }
    }
}

/* Returns how many of the n columns it has done: none, unless packs are single numbers.
   With `columns` it does all, and reads up to a register's width past the end of b. */
INLINE int along_rows(const int mr, int n, int depth, const pack *a, ptrdiff_t a_row, ptrdiff_t a_step, const pack *b,
                      ptrdiff_t b_row, const int32_t *rows, pack *const *c, const int32_t *columns, int first) {
    int j = 0;
#if WIDTH == 1
    const int reach = columns ? n + REGISTER_WIDTH - 1 : n;
    for (; j + 2 * REGISTER_WIDTH <= reach; j += 2 * REGISTER_WIDTH)
        row_tile(2, mr, depth, a, a_row, a_step, b, b_row, rows, c, j, n, columns, first);
    for (; j + REGISTER_WIDTH <= reach; j += REGISTER_WIDTH)
        row_tile(1, mr, depth, a, a_row, a_step, b, b_row, rows, c, j, n, columns, first);
#endif
    return j;
}

INLINE void subtract_outer(const int mr, const int nr, pack sum[TILE_ROWS][TILE_COLUMNS], const pack *a,
                           ptrdiff_t a_step, const pack *b) {
    pack right[TILE_COLUMNS];
    UNROLL for (int j = 0; j < nr; j++) right[j] = in_register(b[j]);
    UNROLL for (int i = 0; i < mr; i++) {
        const pack left = in_register(a[i * a_step]);
        UNROLL for (int j = 0; j < nr; j++) sum[i][j] -= left * right[j];
    }
}

INLINE void scattered_tile(const int nr, const int mr, int depth, const pack *a, ptrdiff_t a_row, const pack *b,
                           ptrdiff_t b_row, pack *const *c, const int32_t *columns, int shift) {
    pack sum[TILE_ROWS][TILE_COLUMNS];
    FOR_TILE(i, j) sum[i][j] = splat(0);
    do {
        subtract_outer(mr, nr, sum, a, a_row, b);
        a++, b += b_row;
    } while (--depth);
    UNROLL for (int j = 0; j < nr; j++) {
        const ptrdiff_t column = columns ? columns[j] - shift : shift + j;
        UNROLL for (int i = 0; i < mr; i++) c[i][column] += sum[i][j];
    }
}

INLINE void scattered_strip(const int mr, int n, int depth, const pack *a, ptrdiff_t a_row, const pack *b,
                            ptrdiff_t b_row, pack *c, ptrdiff_t c_row, const int32_t *rows) {
    pack *row[TILE_ROWS];
    UNROLL for (int i = 0; i < mr; i++) row[i] = c + c_row * rows[i];
    for (int j = along_rows(mr, n, depth, a, a_row, 1, b, b_row, NULL, row, NULL, 0); j < n; j += TILE_COLUMNS) {
        UP_TO_4(n - j, TILE_COLUMNS, scattered_tile, mr, depth, a, a_row, b + j, b_row, row, NULL, j);
    }
}

INLINE void panel_strip(const int mr, int n, int depth, const pack *a, ptrdiff_t a_row, const pack *b, ptrdiff_t b_row,
                        pack *c, ptrdiff_t c_row, const int32_t *rows, const int32_t *place, const int32_t *columns,
                        int first) {
    pack *row[TILE_ROWS];
    UNROLL for (int i = 0; i < mr; i++) row[i] = c + c_row * place[rows[i]];
    for (int j = along_rows(mr, n, depth, a, a_row, 1, b, b_row, NULL, row, columns, first); j < n; j += TILE_COLUMNS) {
        UP_TO_4(n - j, TILE_COLUMNS, scattered_tile, mr, depth, a, a_row, b + j, b_row, row, columns + j, first);
    }
}

/* c[place[rows[i]], rows[j] - first] -= a[i, :] b[:, j], at least for j <= i. b is (depth, n). */
__attribute__((nonnull))
static void update_panel(int m, int n, int depth, const pack *a, ptrdiff_t a_row, const pack *b, pack *c,
                         ptrdiff_t c_row, const int32_t *rows, const int32_t *place, int first) {
    for (int i = 0; i < m; i += TILE_ROWS) {
        UP_TO_4(m - i, TILE_ROWS, panel_strip, MIN(n, i + TILE_ROWS), depth, a + i * a_row, a_row, b, n, c, c_row,
                rows + i, place, rows, first);
    }
}

/* c[rows[i], j] -= a[i, :] b[:, j], where a is (m, depth) and the rows of b and c are `stride` apart. */
static void scatter_product(int m, int n, int depth, const pack *a, const pack *b, pack *c, ptrdiff_t stride,
                            const int32_t *rows) {
    for (int i = 0; i < m; i += TILE_ROWS) {
        UP_TO_4(m - i, TILE_ROWS, scattered_strip, n, depth, a + i * depth, depth, b, stride, c, stride, rows + i);
    }
}

INLINE void gathered_tile(const int mr, const int nr, int depth, const pack *a, ptrdiff_t a_row, const pack *b,
                          ptrdiff_t b_row, const int32_t *rows, pack *c, ptrdiff_t c_row) {
    pack sum[TILE_ROWS][TILE_COLUMNS];
    FOR_TILE(i, j) sum[i][j] = c[i * c_row + j];
    do {
        subtract_outer(mr, nr, sum, a, 1, b + b_row * *rows++);
        a += a_row;
    } while (--depth);
    FOR_TILE(i, j) c[i * c_row + j] = sum[i][j];
}

INLINE void gathered_strip(const int nr, int from, int m, int depth, const pack *a, const pack *b, ptrdiff_t b_row,
                           const int32_t *rows, pack *c, ptrdiff_t c_row) {
    for (int i = from; i < m; i += TILE_ROWS) {
        UP_TO_4(m - i, TILE_ROWS, gathered_tile, nr, depth, a + i, m, b, b_row, rows, c + i * c_row, c_row);
    }
}

INLINE void gathered_rows(const int mr, int n, int depth, const pack *a, int m, const pack *b, ptrdiff_t b_row,
                          const int32_t *rows, pack *c, ptrdiff_t c_row) {
    pack *row[TILE_ROWS];
    UNROLL for (int i = 0; i < mr; i++) row[i] = c + i * c_row;
    along_rows(mr, n, depth, a, 1, m, b, b_row, rows, row, NULL, 0);
}

/* c[i, j] -= sum over k of a[k, i] b[rows[k], j], where a is (depth, m); if `lower`, at least for j <= i. */
static void gather_product(int m, int n, int depth, const pack *a, const pack *b, ptrdiff_t b_row, const int32_t *rows,
                           pack *c, ptrdiff_t c_row, int lower) {
    const int done = WIDTH == 1 && depth > 0 ? n - n % REGISTER_WIDTH : 0;
    for (int i = 0; done && i < m; i += TILE_ROWS) {
        UP_TO_4(m - i, TILE_ROWS, gathered_rows, n, depth, a + i, m, b, b_row, rows, c + i * c_row, c_row);
    }
    for (ptrdiff_t k = 0; k < depth; k += DEPTH)
        for (int j = done; j < n; j += TILE_COLUMNS) {
            UP_TO_4(n - j, TILE_COLUMNS, gathered_strip, lower ? j : 0, m, MIN(DEPTH, depth - k), a + k * m, b + j,
                    b_row, rows + k, c + j, c_row);
        }
}
