/* LU factors as a sequence of dense fronts, each stored by columns. */

/* Elimination with barred rows loses about as many digits as its multipliers grow. */
#define MOST_GROWTH 1e7

/* y -= a x, from `first` up to `end`. Whole groups of LANES compile to vector instructions. */
static inline void subtract(double *restrict y, double a, const double *restrict x, int first,
                            int end) {
  int i = first;
  for (; i < end && i % LANES; i++) y[i] -= a * x[i];
  for (; i + LANES <= end; i += LANES)
    for (int lane = 0; lane < LANES; lane++) y[i + lane] -= a * x[i + lane];
  for (; i < end; i++) y[i] -= a * x[i];
}

/* Applies the first `count` row swaps and eliminations to a column. */
static inline void forward(const Front *f, const double *a, const int *swaps, const int *extents,
                           int count, double *column) {
  for (int k = 0; k < count; k++) {
    double value = column[swaps[k]];
    column[swaps[k]] = column[k];
    column[k] = value;
    if (value != 0) subtract(column, value, a + k * f->stride, k + 1, extents[2 * k + 1]);
  }
}

/* Leaves the multipliers below the diagonal, and the pivots' reciprocals on it. `extents` gets
 * the range of each column outside which it is zero. Returns 0 if there is no safe pivot. */
static int eliminate(const Front *f, double *a, int *swaps, int *extents) {
  for (int j = 0; j < f->width; j++) {
    double *column = a + j * f->stride;
    int above = j < f->pivots ? j : f->pivots, first = 0, end = f->height, best = j;
    forward(f, a, swaps, extents, above, column);
    while (first < above && column[first] == 0) first++;
    extents[2 * j] = first - first % LANES;
    if (j >= f->pivots) continue;
    double largest = 0, growth = 0;
    for (int i = j; i < f->candidates; i++)
      if (fabs(column[i]) > largest) largest = fabs(column[best = i]);
    double inverse = 1 / column[best];
    if (!(largest > 0 && isfinite(inverse))) return 0;
    swaps[j] = best;
    column[best] = column[j];
    column[j] = inverse;
    while (end > j + 1 && column[end - 1] == 0) end--;
    extents[2 * j + 1] = end > j + 1 ? (end + LANES - 1) / LANES * LANES : end;
    for (int i = j + 1; i < end; i++) column[i] *= inverse;
    for (int i = f->candidates; i < end; i++) growth += fabs(column[i]);
    if (f->guarded && !(growth < MOST_GROWTH)) return 0;
  }
  return 1;
}

/* Solves with the upper triangle. */
static inline void backward(const Front *f, const double *a, const int *extents, double *column) {
  for (int k = f->pivots - 1; k >= 0; k--) {
    double value = column[k] *= a[k * f->stride + k];
    subtract(column, value, a + k * f->stride, extents[2 * k], k);
  }
}

/* Factors the matrix whose entries have been added into s->fronts. */
static int factor_fronts(Solver *s, const Plan *plan) {
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; f++) {
    double *a = s->fronts + f->offset;
    if (!eliminate(f, a, s->swaps + f->first_pivot, s->extents + 2 * f->first_column)) return 0;
    if (f->parent < 0) continue;
    const Front *parent = plan->fronts + f->parent;
    const int *rows = plan->labels + f->parent_rows, *columns = plan->labels + f->parent_columns;
    for (int j = f->pivots; j < f->width; j++) {
      double *target = s->fronts + parent->offset + columns[j - f->pivots] * parent->stride;
      for (int i = f->pivots; i < f->height; i++)
        target[rows[i - f->pivots]] += a[j * f->stride + i];
    }
  }
  return plan->count > 0;
}

/* Overwrites `rhs`. */
static void solve_fronts(Solver *s, const Plan *plan, double *rhs, double *solution) {
  double *column = s->column;
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; f++) {
    const int *rows = plan->labels + f->rows, *extents = s->extents + 2 * f->first_column;
    for (int i = 0; i < f->stride; i++) column[i] = i < f->height ? rhs[rows[i]] : 0;
    forward(f, s->fronts + f->offset, s->swaps + f->first_pivot, extents, f->pivots, column);
    for (int i = 0; i < f->height; i++) rhs[rows[i]] = column[i];
  }
  for (int k = plan->count - 1; k >= 0; k--) {
    const Front *f = plan->fronts + k;
    const int *rows = plan->labels + f->rows, *columns = plan->labels + f->columns;
    const int *extents = s->extents + 2 * f->first_column;
    const double *a = s->fronts + f->offset;
    for (int i = 0; i < f->pivots; i++) column[i] = rhs[rows[i]];
    for (int j = f->pivots; j < f->width; j++)
      subtract(column, solution[columns[j]], a + j * f->stride, extents[2 * j], f->pivots);
    backward(f, a, extents, column);
    for (int i = 0; i < f->pivots; i++) solution[columns[i]] = column[i];
  }
}
