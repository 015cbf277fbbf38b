/* The inverse of the Jacobian as a sequence of dense fronts, each stored by columns.
 *
 * Gauss-Jordan elimination leaves  [ A B ]  as  [  inv(A)      inv(A) B     ]
 *                                  [ C D ]      [ -C inv(A)  D - C inv(A) B ]
 * so a solve is two products with each front. Triangular factors would take fewer operations, but
 * each would wait for the last. Loops over LANES compile to vector instructions.
 */

/* Elimination with barred rows loses about as many digits as its multipliers grow. */
#define MOST_GROWTH 1e7

static inline void add_column(double *restrict y, const double *restrict a, double x, int first,
                              int end) {
  for (int i = first; i < end; i += LANES)
    for (int lane = 0; lane < LANES; lane++) y[i + lane] += a[i + lane] * x;
}

/* y += a x, in the first `height` rows and any that share their group of LANES. */
static inline void add_product(double *restrict y, const double *restrict a, int stride, int height,
                               const double *restrict x, int count) {
  int j = 0;
  for (; j + 4 <= count; j += 4, a += 4 * stride) {
    const double *b = a + stride, *c = b + stride, *d = c + stride;
    if (x[j] == 0 && x[j + 1] == 0 && x[j + 2] == 0 && x[j + 3] == 0) continue;
    for (int i = 0; i < height; i += LANES)
      for (int lane = 0; lane < LANES; lane++) {
        int k = i + lane;
        y[k] += (a[k] * x[j] + b[k] * x[j + 1]) + (c[k] * x[j + 2] + d[k] * x[j + 3]);
      }
  }
  for (; j < count; j++, a += stride) add_column(y, a, x[j], 0, height);
}

/* `order` gets the row that ends in each place. Returns 0 if there is no safe pivot. */
static int eliminate(const Front *f, double *a, int *order, double *restrict multipliers) {
  int stride = f->stride;
  for (int i = 0; i < f->height; i++) order[i] = i;
  for (int k = 0; k < f->pivots; k++) {
    double *column = a + k * stride, greatest = 0, growth = 0;
    int best = k, first = 0, end = f->height;
    for (int i = k; i < f->candidates; i++)
      if (fabs(column[i]) > greatest) greatest = fabs(column[best = i]);
    double inverse = 1 / column[best];
    if (!(greatest > 0 && isfinite(inverse))) return 0;
    if (best != k) {
      int row = order[best];
      order[best] = order[k];
      order[k] = row;
      for (double *other = a; other < a + f->width * stride; other += stride) {
        double value = other[best];
        other[best] = other[k];
        other[k] = value;
      }
    }
    for (int i = 0; i < stride; i += LANES)
      for (int lane = 0; lane < LANES; lane++) multipliers[i + lane] = -inverse * column[i + lane];
    for (int i = f->candidates; i < f->height; i++) growth += fabs(multipliers[i]);
    if (f->guarded && !(growth < MOST_GROWTH)) return 0;
    while (column[first] == 0) first++;
    while (column[end - 1] == 0) end--;
    first -= first % LANES;
    for (double *other = a; other < a + f->width * stride; other += stride) {
      double value = other[k];
      if (value == 0) continue;
      add_column(other, multipliers, value, first, end);
      other[k] = value * inverse;
    }
    memcpy(column, multipliers, (size_t)stride * sizeof(double));
    column[k] = inverse;
  }
  return 1;
}

/* Factors the matrix whose entries have been added into s->fronts. */
static int factor_fronts(Solver *s, const Plan *plan) {
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; f++) {
    double *a = s->fronts + f->offset;
    int *order = s->orders + f->first_row;
    if (!eliminate(f, a, order, s->column)) return 0;
    for (int i = 0; i < f->height; i++) order[i] = plan->labels[f->rows + order[i]];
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
  double *x = s->row, *y = s->column;
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; f++) {
    const int *rows = plan->labels + f->rows, *columns = plan->labels + f->columns;
    const int *order = s->orders + f->first_row;
    const double *a = s->fronts + f->offset;
    for (int i = 0; i < f->height; i++) x[i] = rhs[order[i]];
    if (f->pivots == 1) {
      solution[*columns] = *a * *x;
      for (int i = 1; i < f->height; i++) rhs[rows[i]] = x[i] + a[i] * *x;
      continue;
    }
    memset(y, 0, (size_t)f->stride * sizeof(double));
    add_product(y, a, f->stride, f->height, x, f->pivots);
    for (int i = 0; i < f->pivots; i++) solution[columns[i]] = y[i];
    for (int i = f->pivots; i < f->height; i++) rhs[rows[i]] = x[i] + y[i];
  }
  for (int k = plan->count - 1; k >= 0; k--) {
    const Front *f = plan->fronts + k;
    const int *columns = plan->labels + f->columns, rest = f->width - f->pivots;
    const double *a = s->fronts + f->offset + f->pivots * f->stride;
    if (f->pivots == 1) {
      double sum = 0;
      for (int j = 0; j < rest; j++) sum += a[j * f->stride] * solution[columns[1 + j]];
      solution[*columns] -= sum;
      continue;
    }
    for (int j = 0; j < rest; j++) x[j] = solution[columns[f->pivots + j]];
    memset(y, 0, (size_t)f->stride * sizeof(double));
    add_product(y, a, f->stride, f->pivots, x, rest);
    for (int i = 0; i < f->pivots; i++) solution[columns[i]] -= y[i];
  }
}
