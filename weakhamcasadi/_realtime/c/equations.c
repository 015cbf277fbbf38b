/* The rows of the weak form, their Jacobian and the verdict on a root, at s->pool. */

static void call(Solver *s, Function function, const double *input, double *output, int count) {
  const double *inputs[MOST_POINTERS] = {input};
  double *outputs[MOST_POINTERS] = {output};
  if (function(inputs, outputs, s->integer_work, s->work, 0))
    for (int i = 0; i < count; i++) output[i] = NAN;
}

static const double *gathered(Solver *s, const Term *term, int point) {
  const int *places = term->places + point * term->inputs;
  for (int i = 0; i < term->inputs; i++) s->arguments[i] = s->pool[places[i]];
  return s->arguments;
}

/* The largest magnitude among PADDED values, or NaN if any is not finite. */
static double largest(const double *values) {
  double most[LANES] = {0}, sums[LANES] = {0};
  for (int i = 0; i < PADDED; i += LANES)
    for (int lane = 0; lane < LANES; lane++) {
      double size = fabs(values[i + lane]);
      most[lane] = size > most[lane] ? size : most[lane];
      sums[lane] += size;
    }
  for (int lane = 1; lane < LANES; lane++) {
    most[0] = most[lane] > most[0] ? most[lane] : most[0];
    sums[0] += sums[lane];
  }
  return isfinite(sums[0]) ? most[0] : NAN;
}

/* Returns whether all rows are finite. The kernels' outputs follow the pool in its array. */
static int evaluate_rows(Solver *s) {
  double *output = s->pool + POOL_SIZE;
  for (const Term *term = terms; term <= terms + PHASES; term++)
    for (int point = 0; point < term->count; point++, output += term->outputs)
      call(s, term->value, gathered(s, term, point), output, term->outputs);
  /* A run of rows has the same weights on neighbouring sources. Lanes past it are overwritten. */
  for (int run = 0; run < RUNS; run++) {
    double sums[LANES] = {0};
    for (int k = run_starts[run]; k < run_starts[run + 1]; k++) {
      const double *sources = s->pool + run_sources[k];
      for (int lane = 0; lane < LANES; lane++) sums[lane] += run_weights[k] * sources[lane];
    }
    memcpy(s->residual + run_rows[run], sums, sizeof sums);
  }
  memset(s->residual + SIZE, 0, LANES * sizeof(double));
  return isfinite(largest(s->residual)) != 0;
}

static void note_times(Solver *s) {
  s->start_time = TIME_ORIGIN + s->pool[elements[0].start];
  s->final_time = TIME_ORIGIN + s->pool[elements[ELEMENTS - 1].end];
}

/* The objective, and whether a relaxed kink is loose or H is concave at any point. */
static void evaluate_verdict(Solver *s) {
  double objective = 0, loose = 0, concave = 0;
  for (int k = 0; k <= PHASES; k++) {
    const Term *term = terms + k;
    if (k < PHASES) {
      double *sizes = s->arguments + term->inputs;
      for (int j = 0; j < phases[k].nw; j++) sizes[j] = s->sizes[term->places[phases[k].ny + j]];
      sizes[phases[k].nw] = s->barrier_units[k];
    }
    for (int point = 0; point < term->count; point++) {
      call(s, term->verdict, gathered(s, term, point), s->results, 3);
      objective += term->quadrature[point] * s->results[0];
      loose += s->results[1];
      concave += s->results[2];
    }
  }
  s->objective = objective;
  s->loose = loose != 0;
  s->concave = concave != 0;
  note_times(s);
}

static inline double entry(const Solver *s, int k) {
  return entry_weights[k] * s->nonzeros[entry_sources[k]] * s->sizes[entry_columns[k]];
}

/* Factors the Jacobian, scaled, by the first plan that can. s->plan is -1 if none does. */
static int factor(Solver *s) {
  double *nonzero = s->nonzeros;
  *nonzero++ = 1;
  for (const Term *term = terms; term <= terms + PHASES; term++)
    for (int point = 0; point < term->count; point++, nonzero += term->nonzeros)
      call(s, term->jacobian, gathered(s, term, point), nonzero, term->nonzeros);
  for (int row = 0; row < SIZE; row++) {
    double sum = 0;
    for (int k = entry_starts[row]; k < entry_starts[row + 1]; k++) sum += fabs(entry(s, k));
    s->row_scales[row] = 1 / sum;
  }
  for (s->plan = 0; s->plan < 2; s->plan++) {
    const Plan *plan = plans + s->plan;
    if (!plan->count) continue;
    memset(s->fronts, 0, (size_t)plan->storage * sizeof(double));
    for (int row = 0; row < SIZE; row++)
      for (int k = entry_starts[row]; k < entry_starts[row + 1]; k++)
        s->fronts[plan->cells[k]] += entry(s, k) * s->row_scales[row];
    if (factor_fronts(s, plan)) return 1;
  }
  s->plan = -1;
  return 0;
}

static void scale_rows(Solver *s) {
  for (int i = 0; i < PADDED; i++) s->scaled[i] = s->residual[i] * s->row_scales[i];
}

static double residual_error(Solver *s) {
  scale_rows(s);
  return largest(s->scaled);
}

/* Newton's correction for s->residual. Returns its largest share of a size, or NaN. */
static double correct(Solver *s) {
  scale_rows(s);
  solve_fronts(s, plans + s->plan, s->scaled, s->correction);
  double length = largest(s->correction);
  for (int i = 0; i < PADDED; i++) s->correction[i] *= s->sizes[i];
  return length;
}

/* Restores mu sigma = barrier, in units of their sizes, and keeps mu - sigma. */
static void centre_pair(double *mu, double *sigma, double mu_size, double sigma_size,
                        double barrier) {
  double half = (*mu / mu_size - *sigma / sigma_size) / 2;
  double larger = fabs(half) + sqrt(half * half + barrier), smaller = barrier / larger;
  *mu = (half > 0 ? larger : smaller) * mu_size;
  *sigma = (half > 0 ? smaller : larger) * sigma_size;
}
