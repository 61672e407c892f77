/* One large matrix, factorised once and then solved for any number of right-hand sides. */

int factorise_single(const plan *p, const int32_t *sources, const double *values, double *work) {
    const factors f = lay_out(p, work);
    return factorise(p, &f, values, 1, sources, NULL, NULL, 0, NULL, 0) != 0;
}

/* rows is (count, size), and becomes the solutions. x is (size, padded) of work space. */
void solve_single(const plan *p, int64_t count, double *rows, int64_t padded, double *x, double *work) {
    const factors f = lay_out(p, work);
    const ptrdiff_t n = p->size;
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t r = 0; r < padded; r++) x[i * padded + r] = r < count ? rows[r * n + p->unknown[i]] : 0;
    for (int s = 0; s < p->supernodes; s++) {
        const panel v = panel_of(p, &f, s);
        substitute_forward(&f, &v, x, padded, padded);
    }
    substitute_back(p, &f, x, padded, NULL);
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t r = 0; r < count; r++) rows[r * n + p->unknown[i]] = x[i * padded + r];
}
