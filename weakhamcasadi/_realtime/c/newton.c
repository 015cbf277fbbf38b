/* Newton's method that follows a root as the parameters move.
 *
 * Factors are kept, across solves too, while each step shrinks quickly. Each inequality is
 * g + sigma = 0 with mu sigma = barrier, and every step ends on that curve, which at a tiny barrier
 * makes an active-set method. Where that fails, the barrier is raised and followed down again.
 */

enum { CONVERGED, CAPPED, FAILED, REFUSED };

static void add_step(Solver *s, double share, const double *step) {
  add_column(s->pool, step, share, 0, SIZE - SIZE % LANES);
  for (int i = SIZE - SIZE % LANES; i < SIZE; i++) s->pool[i] += share * step[i];
}

static void centre(Solver *s) {
  for (int k = 0; k < PAIRS; k++) {
    int mu = pairs[k], sigma = pairs[PAIRS + k];
    centre_pair(s->pool + mu, s->pool + sigma, s->sizes[mu], s->sizes[sigma], s->barrier);
  }
}

/* Records which inequalities are active, and returns whether any has changed. */
static int has_switched(Solver *s) {
  int switched = 0;
  for (int k = 0; k < PAIRS; k++) {
    int mu = pairs[k], sigma = pairs[PAIRS + k];
    char active = s->pool[mu] * s->sizes[sigma] > s->pool[sigma] * s->sizes[mu];
    switched |= active != s->active[k];
    s->active[k] = active;
  }
  return switched;
}

static void set_barrier(Solver *s, double barrier) {
  s->barrier = barrier;
  for (int k = 0; k <= PHASES; k++) s->pool[FIRST_BARRIER + k] = barrier * s->barrier_units[k];
}

static int by_active_sets(Solver *s, int max_iter) {
  /* Of the last point that was accepted: its step's length, and whether its factors were new. */
  double length = INFINITY, damping = 1;
  int fresh = 0, switches = 0;
  while (s->iterations < max_iter) {
    s->iterations++;
    int finite = evaluate_rows(s), switched = finite && has_switched(s) && s->plan >= 0;
    int renewed = finite && (switched || s->plan < 0);
    switches += switched;
    if (switches > MOST_SWITCHES || (renewed && !factor(s)) || s->plan < 0) return FAILED;
    double size = correct(s);
    /* Steps on different active sets cannot be compared. */
    if (!(size < (switched ? WILD : (1 - damping / 4) * length))) {
      if (length == INFINITY || switched) return FAILED;
      if (!fresh) {
        memcpy(s->pool, s->base, sizeof s->base);
        s->plan = -1;
        length = INFINITY;
        continue;
      }
      if (length < ROUNDING) return CONVERGED;
      damping /= 2;
      if (damping < LEAST_DAMPING) return FAILED;
    } else {
      /* The error left after this step is foretold from how much the last one shrank. */
      int measured = length < INFINITY && damping == 1 && !switched;
      double shrinking = measured ? fmax(CAUTION * size / length, LEAST_SHRINKING) : 1;
      if (size * fmin(shrinking, 1) <= s->tol) {
        add_step(s, -1, s->correction);
        centre(s);
        return CONVERGED;
      }
      if (!renewed && size > KEEP_FACTORS * length) {
        if (!factor(s)) return FAILED;
        size = correct(s);
        renewed = 1;
      }
      memcpy(s->base, s->pool, sizeof s->base);
      memcpy(s->step, s->correction, sizeof s->step);
      length = size;
      fresh = renewed;
      damping = fmin(1, 4 * damping);
    }
    memcpy(s->pool, s->base, sizeof s->base);
    add_step(s, -damping, s->step);
    centre(s);
  }
  return CAPPED;
}

/* Judged by the residual, since these problems often have directions that are flat. */
static int by_barriers(Solver *s, int max_iter) {
  while (s->iterations < max_iter) {
    double error = 0, reach = TO_BOUNDARY;
    s->iterations++;
    has_switched(s);
    if (!(evaluate_rows(s) && factor(s))) return FAILED;
    for (int i = 0; i < SIZE; i++) error = fmax(error, fabs(s->residual[i]) * s->row_scales[i]);
    if (error <= fmax(NEAR * s->barrier, SOLVED * s->tol)) {
      if (s->barrier == LAST_BARRIER) {
        s->interior = 0;
        return CONVERGED;
      }
      set_barrier(s, fmax(BARRIER_CUT * s->barrier, LAST_BARRIER));
      evaluate_rows(s);
    }
    if (!isfinite(correct(s))) return FAILED;
    for (int k = 0; k < 2 * PAIRS; k++)
      reach = fmax(reach, s->correction[pairs[k]] / s->pool[pairs[k]]);
    add_step(s, -TO_BOUNDARY / reach, s->correction);
  }
  return CAPPED;
}

static int converge(Solver *s, int max_iter) {
  if (!s->interior) {
    centre(s);
    if (PAIRS) memcpy(s->start, s->pool, sizeof s->start);
    int status = by_active_sets(s, max_iter);
    if (status != FAILED || !PAIRS) return status;
    memcpy(s->pool, s->start, sizeof s->start);
    s->interior = 1;
    set_barrier(s, RESTART_BARRIER);
    centre(s);
  }
  return by_barriers(s, max_iter);
}

static void return_to_root(Solver *s) {
  memcpy(s->pool, s->root, sizeof s->root);
  set_barrier(s, LAST_BARRIER);
  s->interior = 0;
  s->plan = -1;
}

static void load(Solver *s, const double *pool, const double *sizes, const double *units) {
  memcpy(s->root, pool, sizeof s->root);
  memcpy(s->sizes, sizes, SIZE * sizeof(double));
  memcpy(s->barrier_units, units, sizeof s->barrier_units);
  return_to_root(s);
  s->since_root = s->behind = 0;
  evaluate_verdict(s);
  /* On a coarse mesh, even a minimum can fail the test of each point alone. */
  s->watches_curvature = !s->concave;
  has_switched(s);
  factor(s);
}

int ${name}_solve(Solver *s, double shift, int max_iter) {
  /* The known constants, then the gaps between the known times. */
  call(s, kernel_known, s->parameters, s->results, KNOWN + GAPS);
  for (int k = 0; k < KNOWN + GAPS; k++)
    if (!isfinite(s->results[k]) || (k >= KNOWN && s->results[k] < 0)) return REFUSED;
  if (!isfinite(shift)) return REFUSED;
  /* After a failure, the last root is behind by all the time that has passed since. */
  s->since_root += shift;
  shift += s->behind;
  s->behind = 0;
  if (shift != 0) memcpy(s->earlier, s->pool, sizeof s->earlier);
  memcpy(s->pool + SIZE, s->results, KNOWN * sizeof(double));
  if (shift != 0)
    shift_start(s, shift);
  else
    place_knots(s->pool);
  s->iterations = 0;
  int status = converge(s, max_iter);
  evaluate_verdict(s);
  if (status == CAPPED) {
    s->plan = -1;
  } else if (status == FAILED || s->loose || (s->concave && s->watches_curvature)) {
    status = FAILED;
    s->behind = s->since_root;
    return_to_root(s);
    evaluate_verdict(s);
  } else {
    memcpy(s->root, s->pool, sizeof s->root);
    s->since_root = 0;
  }
  return status;
}
