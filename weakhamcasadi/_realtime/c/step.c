/* One real-time iteration: linearize at the shifted plan, solve the quadratic program, and step.
 *
 * In an element, all is an affine map of its variables w = [left node, u at each point, unknown
 * constants]: a *line* of WIDTH numbers, the last of which is the constant term. Solving the
 * element's own equations gives a line for each z = [x, u, constants] at each point.
 */

#define LAST (WIDTH - 1)

static inline void add_line(double *restrict y, const double *restrict a, double x) {
  for (int i = 0; i < WIDTH; i++) y[i] += a[i] * x;
}

/* Starts a row of the program. Each has its variables once, in rising order. */
static inline void start_row(Solver *s, int row, double constant) {
  s->constants[row] = constant;
  s->starts[row + 1] = s->starts[row];
}

static inline void add_slope(Solver *s, int row, int variable, double slope) {
  if (slope == 0 || variable < 0) return;
  int first = s->starts[row], end = s->starts[row + 1], k = end;
  while (k > first && s->columns[k - 1] > variable) k--;
  if (k > first && s->columns[k - 1] == variable) {
    s->slopes[k - 1] += slope;
    return;
  }
  for (int m = end; m > k; m--) s->columns[m] = s->columns[m - 1], s->slopes[m] = s->slopes[m - 1];
  s->columns[k] = variable, s->slopes[k] = slope;
  s->starts[row + 1]++;
}

static void line_to_row(Solver *s, int row, const double *line, const int *columns, int count) {
  start_row(s, row, line[LAST]);
  for (int a = 0; a < count; a++) add_slope(s, row, columns[a], line[a]);
}

/* The line of one of a point's rows [T f, g], from the lines of its z. */
static inline void row_line(const Stage *stage, int row, const double *outputs, const double *z,
                            double *restrict line) {
  const double *slopes = outputs + stage->nx + stage->ng + stage->nz;
  double sum[WIDTH] = {0};
  for (int k = stage->jacobian_starts[row]; k < stage->jacobian_starts[row + 1]; k++)
    add_line(sum, z + stage->jacobian_columns[k] * WIDTH, slopes[k]);
  memcpy(line, sum, sizeof sum);
  line[LAST] += outputs[row];
}

/* Gauss-Jordan elimination on n rows of [matrix, line], with partial pivoting. */
static int solve_lines(double *rows, int n, int stride) {
  int start = stride - WIDTH;
  for (int k = 0; k < n; k++) {
    double *pivot = rows + k * stride, *best = pivot;
    for (double *row = pivot + stride; row < rows + n * stride; row += stride)
      if (fabs(row[k]) > fabs(best[k])) best = row;
    if (!(fabs(best[k]) > 0)) return 0;
    for (int j = 0; j < stride && best != pivot; j++) {
      double value = pivot[j];
      pivot[j] = best[j], best[j] = value;
    }
    double inverse = -1 / pivot[k];
    for (double *row = rows; row < rows + n * stride; row += stride) {
      double share = row[k] * inverse;
      if (row == pivot || share == 0) continue;
      add_column(row, pivot, share, k / LANES * LANES, start);
      add_line(row + start, pivot + start, share);
      row[k] = 0;
    }
  }
  return 1;
}

/* The lines of the states at the points, and of their rates. The states come in groups that depend
 * on each other, after all else that they depend on, so that only small systems are solved. */
static int eliminate_states(Solver *s, const Element *e, const Stage *stage, double *z) {
  int degree = e->degree, nx = stage->nx, nz = stage->nz, width = 2 * nx + phases[e->phase].nw;
  const double *tableau = e->local + 2 * degree;
  for (const int *group = stage->group_starts; *group < nx; group++) {
    const int *states = stage->states + *group, count = group[1] - *group, n = count * degree;
    int start = (n + LANES - 1) / LANES * LANES, stride = start + WIDTH;
    int coupled = stage->is_coupled[*states];
    for (int i = 0; i < count; i++) {
      double *rates = s->rates + states[i] * degree * WIDTH;
      for (int j = 0; j < degree; j++)
        row_line(stage, states[i], s->derivatives + j * stage->outputs, z + j * nz * WIDTH,
                 rates + j * WIDTH);
      for (int p = 0; p < degree; p++) {
        double sum[WIDTH] = {0}, *row = s->block + (i * degree + p) * stride;
        double *line = coupled ? row + start : z + (p * nz + states[i]) * WIDTH;
        for (int j = 0; j < degree; j++)
          add_line(sum, rates + j * WIDTH, e->width * tableau[p * degree + j]);
        memcpy(line, sum, sizeof sum);
        line[states[i]] += 1;
        line[LAST] += s->pool[e->node + states[i]] - s->pool[e->point + p * width + states[i]];
        if (!coupled) continue;
        memset(row, 0, (size_t)start * sizeof(double));
        row[i * degree + p] = 1;
        for (int k = stage->jacobian_starts[states[i]]; k < stage->jacobian_starts[states[i] + 1];
             k++) {
          int other = stage->ranks[stage->jacobian_columns[k]] - *group;
          const double *slope = s->derivatives + nx + stage->ng + nz + k;
          for (int j = 0; j < degree && other >= 0; j++)
            row[other * degree + j] -=
                e->width * tableau[p * degree + j] * slope[j * stage->outputs];
        }
      }
    }
    if (!coupled) continue;
    if (!solve_lines(s->block, n, stride)) return 0;
    for (int i = 0, k = 0; i < count; i++)
      for (int p = 0; p < degree; p++, k++) {
        const double *row = s->block + k * stride;
        add_line(z + (p * nz + states[i]) * WIDTH, row + start, 1 / row[k]);
      }
    for (int i = 0; i < count; i++)
      for (int j = 0; j < degree; j++)
        row_line(stage, states[i], s->derivatives + j * stage->outputs, z + j * nz * WIDTH,
                 s->rates + (states[i] * degree + j) * WIDTH);
  }
  return 1;
}

/* Adds the element's cost to H and c. */
static void condense_cost(Solver *s, const Element *e, const Stage *stage, const double *z,
                          const int *columns, int count) {
  const double *weights = terms[e->phase].quadrature + e->points_before;
  const int *starts = stage->hessian_starts, rows = stage->nx + stage->ng;
  memset(s->condensed, 0, sizeof s->condensed);
  for (int j = 0; j < e->degree; j++, z += stage->nz * WIDTH) {
    const double *gradient = s->derivatives + j * stage->outputs + rows;
    const double *curvatures = gradient + stage->nz + stage->jacobian_starts[rows];
    for (int i = 0; i < stage->nz; i++) {
      double pull[WIDTH] = {0};
      add_line(pull, constant_line, weights[j] * gradient[i]);
      for (int k = starts[i]; k < starts[i + 1]; k++)
        add_line(pull, z + stage->hessian_columns[k] * WIDTH, weights[j] * curvatures[k]);
      for (int a = 0; a < count; a++)
        if (z[i * WIDTH + a] != 0) add_line(s->condensed + a * WIDTH, pull, z[i * WIDTH + a]);
    }
  }
  for (int a = 0; a < count; a++) {
    if (columns[a] < 0) continue;
    const double *line = s->condensed + a * WIDTH;
    s->gradient[columns[a]] += line[LAST];
    for (int b = 0; b < count; b++)
      if (columns[b] >= 0 && columns[b] <= columns[a])
        s->hessian[envelope_rows[columns[a]] + columns[b]] += line[b];
  }
}

static void linearize_boundary(Solver *s, double share) {
  const double *gradient = s->results + END_ROWS, *slopes = gradient + END_COLUMNS;
  const double *curvatures = slopes + end_starts[END_ROWS];
  for (int i = 0; i < END_INPUTS; i++) s->arguments[i] = s->pool[end_places[i]];
  s->arguments[END_INPUTS] = share;
  call(s, kernel_ends, s->arguments, s->results, (int)(curvatures - s->results) + END_CURVATURES);
  for (int i = 0, row = ROWS - END_ROWS; i < END_ROWS; i++, row++) {
    start_row(s, row, s->results[i]);
    for (int k = end_starts[i]; k < end_starts[i + 1]; k++)
      add_slope(s, row, end_columns[k], slopes[k]);
  }
  for (int i = 0; i < END_COLUMNS; i++) s->gradient[variable_at[end_places[i]]] += gradient[i];
  for (int k = 0; k < END_CURVATURES; k++)
    if (end_cells[k] >= 0) s->hessian[end_cells[k]] += curvatures[k];
}

/* With this share of the constraints' curvature. Returns whether the program is finite. */
static int linearize(Solver *s, double share) {
  const int *columns = element_columns;
  double *z = s->lines, line[WIDTH];
  int row = 0;
  memset(s->hessian, 0, sizeof s->hessian);
  memset(s->gradient, 0, sizeof s->gradient);
  for (const Element *e = elements; e < elements + ELEMENTS; e++) {
    const Stage *stage = stages + e->phase;
    const Term *term = terms + e->phase;
    int degree = e->degree, nx = stage->nx, nu = phases[e->phase].nu, nz = stage->nz;
    int count = nz + (degree - 1) * nu;
    memset(z, 0, (size_t)(degree * nz) * sizeof line);
    for (int j = 0; j < degree; j++) {
      gathered(s, term, e->points_before + j);
      s->arguments[term->inputs] = share;
      call(s, stage->derivatives, s->arguments, s->derivatives + j * stage->outputs,
           stage->outputs);
      for (int i = nx; i < nz; i++)
        z[(j * nz + i) * WIDTH + i + (i < nx + nu ? j : degree - 1) * nu] = 1;
    }
    if (!eliminate_states(s, e, stage, z)) return 0;
    for (const int *i = stage->moving; i < stage->moving + stage->moving_count; i++, row++) {
      double sum[WIDTH] = {0};
      for (int j = 0; j < degree; j++)
        add_line(sum, s->rates + (*i * degree + j) * WIDTH, term->quadrature[e->points_before + j]);
      memcpy(line, sum, sizeof sum);
      line[*i] += 1;
      line[LAST] += s->pool[e->node + *i] - s->pool[e->node + 2 * nx + *i];
      line_to_row(s, row, line, columns, count);
      add_slope(s, row, variable_at[e->node + 2 * nx + *i], -1);
    }
    for (int j = 0; j < degree; j++)
      for (int i = nx; i < nx + stage->ng; i++, row++) {
        row_line(stage, i, s->derivatives + j * stage->outputs, z + j * nz * WIDTH, line);
        line_to_row(s, row, line, columns, count);
      }
    condense_cost(s, e, stage, z, columns, count);
    columns += count;
    z += degree * nz * WIDTH;
  }
  linearize_boundary(s, share);
  if (!scale_program(s)) return 0;
  hold_equalities(s);
  return 1;
}

/* The multipliers weigh only the next step's curvature, so costates run straight between nodes. */
static void apply_solution(Solver *s) {
  const int *columns = element_columns;
  const double *z = s->lines;
  double *pool = s->pool;
  int row = 0;
  for (int i = 0; i < VARIABLES; i++) s->v[i] *= s->qp_scales[i];
  for (int i = 0; i < ROWS; i++)
    s->y[i] *= s->qp_unit / s->row_sizes[i], s->r[i] *= s->row_sizes[i];
  for (const Element *e = elements; e < elements + ELEMENTS; e++) {
    const Stage *stage = stages + e->phase;
    const Phase *phase = phases + e->phase;
    int nx = stage->nx, ng = stage->ng, width = 2 * nx + phase->nw;
    int count = stage->nz + (e->degree - 1) * phase->nu;
    double w[WIDTH] = {0};
    for (int a = 0; a < count; a++) w[a] = columns[a] < 0 ? 0 : s->v[columns[a]];
    w[LAST] = 1;
    for (const int *i = stage->moving; i < stage->moving + stage->moving_count; i++, row++) {
      double right = s->y[row], left = e->points_before ? pool[e[-1].node + 3 * nx + *i] : right;
      pool[e->node + nx + *i] = left, pool[e->node + 3 * nx + *i] = right;
      for (int j = 0; j < e->degree; j++)
        pool[e->point + j * width + nx + *i] = left + e->local[j] * (right - left);
    }
    for (int j = 0; j < e->degree; j++, z += stage->nz * WIDTH) {
      double *point = pool + e->point + j * width, *mu = point + 2 * nx + phase->nu;
      double span =
          terms[e->phase].quadrature[e->points_before + j] * (pool[e->end] - pool[e->start]);
      for (int i = 0; i < nx; i++) {
        double sums[LANES] = {0};
        for (int a = 0; a < WIDTH; a += LANES)
          for (int lane = 0; lane < LANES; lane++)
            sums[lane] += z[i * WIDTH + a + lane] * w[a + lane];
        for (int lane = 0; lane < LANES; lane++) point[i] += sums[lane];
      }
      for (int i = 0; i < ng; i++, row++) {
        mu[i] = span > 0 ? s->y[row] / span : 0;
        if (!is_equality[row]) mu[i + phase->inequalities] = -s->r[row];
      }
    }
    columns += count;
  }
  for (int mu = FIRST_END_MULTIPLIER, sigma = mu + END_ROWS; row < ROWS; row++) {
    pool[mu++] = s->y[row];
    if (!is_equality[row]) pool[sigma++] = -s->r[row];
  }
  for (const int *k = variable_places; k < variable_places + PLACES; k++)
    pool[*k] += s->v[variable_at[*k]];
}

int ${name}_step(Solver *s, double shift, double *controls) {
  if (!evaluate_known(s, shift)) return REFUSED;
  /* Whatever a capped solve has left, a step starts from the last good plan. */
  return_to_root(s);
  s->since_root += shift;
  s->behind = 0;
  advance(s, s->since_root);
  for (const int *k = variable_places; k < variable_places + PLACES; k++)
    s->pool[*k] = s->pool[variable_sources[variable_at[*k]]];
  s->iterations = 0;
  int status = linearize(s, 1) ? solve_program(s) : UNSOLVED_QP;
  if (status == NOT_CONVEX_QP && linearize(s, FALLBACK_SHARE)) {
    convexify(s);
    status = solve_program(s);
  }
  if (status == SOLVED_QP) {
    apply_solution(s);
    memcpy(s->root, s->pool, sizeof s->root);
    s->since_root = 0;
  }
  s->stepped = 1;
  note_times(s);
  control_at(s, s->pool[elements[0].start], controls);
  return status == SOLVED_QP ? CONVERGED : status == INFEASIBLE_QP ? INFEASIBLE : FAILED;
}
