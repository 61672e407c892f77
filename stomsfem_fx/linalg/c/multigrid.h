/* One level of a multigrid hierarchy. Python reads this declaration too. */
typedef struct {
    int32_t size;
    int32_t *starts, *columns;        /* the matrix in sorted compressed rows; on the coarsest level, its inverse */
    double *values;
    int32_t *diagonal;                /* of each row: its place in columns and values */
    double *inverses;                 /* of the diagonal */
    int32_t *parent_starts, *parents; /* the interpolation from the next coarser level */
    double *weights;
    double *b, *x, *kept;             /* work space, of size lanes each */
} level;
