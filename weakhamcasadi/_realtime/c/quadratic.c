/* The quadratic program of a real-time step:  minimize v'Hv / 2 + c'v  with  r = Av + b  =, <= 0.
 *
 * Each step solves (H + rho I + A'WA) dv = -(Hv + c + A'y + A'We), and then dy = W (e + A dv).
 * Active sets go first, and Mehrotra's predictor and corrector take over if those do not settle.
 * It takes the same steps as the resolver in Python, which a controller cannot carry with it.
 *
 * A is stored by rows. Of a symmetric matrix, entry (i, j <= i) lies at envelope_rows[i] + j. Its
 * rows start and end on whole groups of LANES, and what lies past the diagonal means nothing.
 */

enum { SOLVED_QP, NOT_CONVEX_QP, INFEASIBLE_QP, UNSOLVED_QP };

static inline double greater(double a, double b) { return a > b ? a : b; }

/* NaN if any is not finite. */
static double greatest(const double *values, int count) {
  double most = 0, sum = 0;
  for (int i = 0; i < count; i++) most = greater(most, fabs(values[i])), sum += values[i];
  return isfinite(sum) ? most : NAN;
}

/* To curvatures and slopes near 1. Returns whether the program is finite. */
static int scale_program(Solver *s) {
  double *scales = s->qp_scales, *felt = s->dv, mean = 0, slope = 0, sum = 0;
  for (int i = 0; i < VARIABLES; i++) {
    double size = s->sizes[variable_sources[i]];
    scales[i] = fabs(s->hessian[envelope_rows[i] + i]) * size * size;
    mean += scales[i] / VARIABLES;
    slope = greater(slope, fabs(s->gradient[i]) * size);
  }
  double unit = greater(mean, LEAST_CURVATURE * slope);
  s->qp_unit = unit = unit > 0 ? unit : 1;
  for (int i = 0; i < VARIABLES; i++) {
    double ratio = scales[i] > 0 ? sqrt(sqrt(unit / scales[i])) : 1;
    ratio = ratio > MOST_RESCALING ? MOST_RESCALING : greater(ratio, 1 / MOST_RESCALING);
    felt[i] = sqrt(scales[i] / unit) * ratio;
    scales[i] = s->sizes[variable_sources[i]] * ratio;
  }
  for (int row = 0; row < ROWS; row++) {
    int first = s->starts[row], end = s->starts[row + 1];
    double top = 0;
    if (!is_equality[row] || end - first < 2) continue;
    for (int k = first; k < end; k++)
      top = greater(top, fabs(s->slopes[k]) * scales[s->columns[k]]);
    top = 1 / top;
    for (int k = first, i; k < end; k++)
      i = s->columns[k], felt[i] = greater(felt[i], fabs(s->slopes[k]) * scales[i] * top);
  }
  for (int i = 0; i < VARIABLES; i++)
    if (felt[i] > 0 && felt[i] < 1) scales[i] /= greater(felt[i], 1 / MOST_GROWTH_OF_SCALE);
  for (int i = 0; i < VARIABLES; i++) {
    double *row = s->hessian + envelope_rows[i], share = scales[i] / unit;
    for (int j = hessian_firsts[i]; j <= i; j++) row[j] *= share * scales[j];
    sum += row[i] + (s->gradient[i] *= share);
  }
  for (int row = 0; row < ROWS; row++) {
    double size = is_equality[row] ? 0 : greater(-s->constants[row], 0);
    for (int k = s->starts[row]; k < s->starts[row + 1]; k++)
      size = greater(size, fabs(s->slopes[k] *= scales[s->columns[k]]));
    s->row_sizes[row] = size = size > 0 ? size : 1;
    double inverse = 1 / size, total = s->constants[row] *= inverse;
    for (int k = s->starts[row]; k < s->starts[row + 1]; k++) total += s->slopes[k] *= inverse;
    sum += total;
  }
  return isfinite(sum) != 0;
}

/* Adds A'WA of the equalities, or of the inequalities. */
static void add_rows(Solver *s, double *matrix, int equalities) {
  for (int row = 0; row < ROWS; row++) {
    double weight = equalities ? PENALTY : s->weights[row];
    if (is_equality[row] != equalities || weight == 0) continue;
    for (int k = s->starts[row]; k < s->starts[row + 1]; k++) {
      double *target = matrix + envelope_rows[s->columns[k]], share = weight * s->slopes[k];
      for (int m = s->starts[row]; m <= k; m++) target[s->columns[m]] += share * s->slopes[m];
    }
  }
}

/* What all factors of one program share. */
static void hold_equalities(Solver *s) {
  memcpy(s->held, s->hessian, sizeof s->held);
  for (int i = 0; i < VARIABLES; i++) s->held[envelope_rows[i] + i] += PROXIMAL;
  add_rows(s, s->held, 1);
}

/* L D L' for s->weights, with L by columns. Returns whether the matrix is positive definite. */
static int factor_program(Solver *s, double shift) {
  double *matrix = s->reduced, *column = s->qp_column;
  s->iterations++;
  memset(column, 0, sizeof s->qp_column);
  memcpy(matrix, s->held, sizeof s->held);
  add_rows(s, matrix, 0);
  for (int j = 0; j < VARIABLES; j++) {
    double pivot = matrix[envelope_rows[j] + j] + shift;
    if (!(pivot > 0)) return 0;
    double inverse = s->pivots[j] = 1 / pivot;
    int first = below_starts[j], end = below_starts[j + 1], from = (j + 1) / LANES * LANES;
    for (int k = first; k < end; k++)
      s->lower[k] = inverse * (column[below[k]] = matrix[envelope_rows[below[k]] + j]);
    for (int k = first; k < end; k++)
      if (s->lower[k] != 0)
        add_column(matrix + envelope_rows[below[k]], column, -s->lower[k], from, below[k] + 1);
    for (int k = first; k < end; k++) column[below[k]] = 0;
  }
  return 1;
}

/* Adds to H what makes it convex along the equalities. */
static void convexify(Solver *s) {
  double shift = 0;
  memset(s->weights, 0, sizeof s->weights);
  for (int k = 0; k < MOST_SHIFTS && !factor_program(s, shift); k++)
    shift = k ? 4 * shift : LEAST_DAMPING_SHIFT;
  for (int i = 0; i < VARIABLES; i++) {
    s->hessian[envelope_rows[i] + i] += 2 * shift;
    s->held[envelope_rows[i] + i] += 2 * shift;
  }
}

static inline void add_row(const Solver *s, double *target, int row, double share) {
  if (share == 0) return;
  for (int k = s->starts[row]; k < s->starts[row + 1]; k++)
    target[s->columns[k]] += share * s->slopes[k];
}

/* Hv + c + A'y. */
static void evaluate_dual(Solver *s) {
  double *restrict dual = s->dual;
  for (int i = 0; i < VARIABLES; i++) {
    const double *row = s->hessian + envelope_rows[i];
    double here = s->v[i], sum = s->gradient[i] + row[i] * here;
    for (int j = hessian_firsts[i]; j < i; j++) sum += row[j] * s->v[j], dual[j] += row[j] * here;
    dual[i] = sum;
  }
  for (int row = 0; row < ROWS; row++) add_row(s, dual, row, s->y[row]);
}

/* dv, dy and dr, for s->dual and s->errors. */
static void newton_direction(Solver *s) {
  double *restrict x = s->dv;
  memcpy(x, s->dual, sizeof s->dual);
  for (int row = 0; row < ROWS; row++) add_row(s, x, row, s->weights[row] * s->errors[row]);
  for (int j = 0; j < VARIABLES; j++) {
    double here = x[j];
    for (int k = below_starts[j]; k < below_starts[j + 1]; k++) x[below[k]] -= s->lower[k] * here;
  }
  for (int j = VARIABLES - 1; j >= 0; j--) {
    double sum = -x[j] * s->pivots[j];
    for (int k = below_starts[j + 1] - 1; k >= below_starts[j]; k--)
      sum -= s->lower[k] * x[below[k]];
    x[j] = sum;
  }
  for (int row = 0; row < ROWS; row++) {
    double sum = 0;
    for (int k = s->starts[row]; k < s->starts[row + 1]; k++)
      sum += s->slopes[k] * x[s->columns[k]];
    s->dr[row] = sum;
    s->dy[row] = s->weights[row] * (s->errors[row] + sum);
  }
}

static void move(Solver *s, double share) {
  for (int i = 0; i < VARIABLES; i++) s->v[i] += share * s->dv[i];
  for (int row = 0; row < ROWS; row++) {
    s->y[row] += share * s->dy[row];
    s->r[row] += share * s->dr[row];
  }
}

static double force(const Solver *s) {
  return greater(1, greater(greatest(s->gradient, VARIABLES), greatest(s->y, ROWS)));
}

static int is_stationary(const Solver *s) {
  return greatest(s->dual, VARIABLES) <= QP_TOL * force(s);
}

static double row_miss(const Solver *s) {
  return greatest(s->errors, ROWS) / greater(1, greatest(s->v, VARIABLES));
}

static void start_program(Solver *s) {
  memset(s->v, 0, sizeof s->v);
  memcpy(s->r, s->constants, sizeof s->r);
}

static int program_by_active_sets(Solver *s) {
  int changed = 1, settled = 0, fewest = ROWS + 1, setbacks = 0;
  start_program(s);
  for (int row = 0; row < ROWS; row++)
    s->weights[row] = is_equality[row] || s->r[row] > -NEAR_LIMIT ? PENALTY : 0;
  for (int steps = 0; steps < MOST_SET_STEPS; steps++) {
    if (changed) {
      if (!factor_program(s, 0)) return NOT_CONVEX_QP;
      memset(s->y, 0, sizeof s->y);
    }
    evaluate_dual(s);
    for (int row = 0; row < ROWS; row++) s->errors[row] = s->weights[row] ? s->r[row] : 0;
    if (settled && !changed && is_stationary(s) && row_miss(s) <= QP_TOL) return SOLVED_QP;
    newton_direction(s);
    move(s, 1);
    double margin = changed ? NEAR_LIMIT : QP_TOL;
    settled = !changed;
    changed = 0;
    for (int row = 0; row < ROWS; row++) {
      int active = s->weights[row] != 0;
      if (is_equality[row] || active == (active ? s->y[row] > -margin : s->r[row] > margin))
        continue;
      s->weights[row] = active ? 0 : PENALTY;
      changed++;
    }
    if (changed >= fewest && ++setbacks == MOST_SETBACKS) break;
    if (changed && changed < fewest) fewest = changed;
  }
  return UNSOLVED_QP;
}

/* Newton's step that lowers each y sigma by its target, which then gives way to d sigma.
 * Returns the share of the step that takes no y or sigma more than `most` of the way to zero. */
static double barrier_direction(Solver *s, double most) {
  double fall = most;
  for (int row = 0; row < ROWS; row++)
    s->errors[row] =
        s->r[row] + (is_equality[row] ? 0 : s->sigma[row] - s->targets[row] / s->y[row]);
  newton_direction(s);
  for (int row = 0; row < ROWS; row++) {
    if (is_equality[row]) continue;
    s->targets[row] = -(s->targets[row] + s->sigma[row] * s->dy[row]) / s->y[row];
    fall = greater(fall, greater(-s->dy[row] / s->y[row], -s->targets[row] / s->sigma[row]));
  }
  return most / fall;
}

static int program_by_barrier(Solver *s) {
  double *y = s->y, *sigma = s->sigma, *targets = s->targets;
  double first = greater(1, greatest(s->gradient, VARIABLES));
  double miss = INFINITY;
  int count = 0;
  start_program(s);
  for (int row = 0; row < ROWS; row++) {
    count += !is_equality[row];
    y[row] = is_equality[row] ? 0 : first;
    sigma[row] = is_equality[row] ? 0 : greater(fabs(s->r[row]), 1);
  }
  for (int steps = 0; steps < MOST_BARRIER_STEPS; steps++) {
    double gap = 0, left = 0;
    evaluate_dual(s);
    for (int row = 0; row < ROWS; row++) {
      s->errors[row] = s->r[row] + sigma[row];
      gap += targets[row] = y[row] * sigma[row];
      s->weights[row] = is_equality[row] ? PENALTY : 1 / (sigma[row] / y[row] + 1 / PENALTY);
    }
    double before = miss;
    miss = row_miss(s);
    int feasible = miss <= (miss > before / 2 ? QP_STALLED : QP_TOL);
    if (feasible && is_stationary(s) && greatest(targets, ROWS) <= QP_GAP * force(s))
      return SOLVED_QP;
    if (!factor_program(s, 0)) return NOT_CONVEX_QP;
    double share = barrier_direction(s, 1);
    for (int row = 0; row < ROWS; row++)
      left += (y[row] + share * s->dy[row]) * (sigma[row] + share * targets[row]);
    double barrier = count ? greater(pow(left / gap, 3) * gap / count, QP_GAP / 10) : 0;
    for (int row = 0; row < ROWS; row++)
      if (!is_equality[row])
        targets[row] = y[row] * sigma[row] + share * s->dy[row] * targets[row] - barrier;
    share = barrier_direction(s, FRACTION_TO_BOUNDARY);
    move(s, share);
    for (int row = 0; row < ROWS; row++) sigma[row] += share * targets[row];
  }
  return miss > QP_STALLED ? INFEASIBLE_QP : UNSOLVED_QP;
}

static int solve_program(Solver *s) {
  int status = program_by_active_sets(s);
  return status == UNSOLVED_QP ? program_by_barrier(s) : status;
}
