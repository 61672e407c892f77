/* Calls an FFCx kernel on many cells or facets, which need not belong to any DOLFINx mesh. */
#include <stdint.h>

typedef void ufcx_kernel(double *tensor, const double *coefficients, const double *constants,
                         const double *coordinates, const int *facet, const uint8_t *permutation, void *custom);

/* Every facet is facet 0 of its cells, and both cells list its vertices alike; see `_facing` in patch.py. */
void tabulate(int64_t kernel, int64_t count, int64_t size, double *tensors, int64_t n_coefficients,
              const double *coefficients, const double *constants, int64_t n_coordinates, const double *coordinates) {
    const int facet[2] = {0, 0};
    const uint8_t permutation[2] = {0, 0};
    for (int64_t i = 0; i < count; i++)
        ((ufcx_kernel *)kernel)(tensors + i * size, coefficients + i * n_coefficients, constants,
                                coordinates + i * n_coordinates, facet, permutation, 0);
}
