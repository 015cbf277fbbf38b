/* Newton's method that follows a root as the parameters move.
 *
 * Factors are kept, across solves too, while each step shrinks quickly. Each inequality is
 * g + sigma = 0 with mu sigma = barrier, and every step ends on that curve, which at a tiny barrier
 * makes an active-set method. Where that fails, the barrier is raised and followed down again.
 *
 * It takes the same steps as the resolver in Python, which a controller cannot carry with it.
 */

enum { CONVERGED, CAPPED, FAILED, REFUSED, INFEASIBLE };

#define PER_PAIR (1.0 / (PAIRS ? PAIRS : 1))

static void add_share(Solver *s, double share, const double *step) {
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
    /* Where directions are flat, steps never shrink. */
    if (PAIRS && residual_error(s) <= RESIDUAL_SHARE * s->tol) return CONVERGED;
    double size = correct(s);
    /* Steps on different active sets need not shrink. */
    double most = switched ? fmin(LONGEST_STEP, MOST_STEP_GROWTH * fmax(length, 1))
                           : (1 - damping / 4) * length;
    if (!(size < most)) {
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
      double contraction = 1;
      if (length < INFINITY && damping == 1 && !switched)
        contraction = fmax(CONTRACTION_MARGIN * size / length, LEAST_CONTRACTION);
      if (size * fmin(contraction, 1) <= s->tol) {
        add_share(s, -1, s->correction);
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
    add_share(s, -damping, s->step);
    centre(s);
  }
  return CAPPED;
}

/* The share of the correction, at most 1, that takes none of these more than `most` to zero. */
static double fraction_to_boundary(const Solver *s, const int *places, double most) {
  double reach = most;
  for (int k = 0; k < PAIRS; k++) {
    double ratio = s->correction[places[k]] / s->pool[places[k]];
    reach = ratio > reach ? ratio : reach;
  }
  return most / reach;
}

/* Mehrotra's predictor and corrector. The residual judges, as directions may be flat.
 * s->interior counts down the iterations that are left to it. */
static int by_predictor_corrector(Solver *s, int max_iter) {
  const int *mu = pairs, *sigma = pairs + PAIRS;
  double *z = s->pool, *step = s->correction;
  while (s->iterations < max_iter) {
    s->iterations++;
    has_switched(s);
    if (!(--s->interior && evaluate_rows(s) && factor(s))) return FAILED;
    double error = residual_error(s), gap = 0, left = 0;
    if (s->barrier == LAST_BARRIER && error <= RESIDUAL_SHARE * s->tol) {
      s->interior = 0;
      return CONVERGED;
    }
    /* Each product has the row of its sigma. How far they can fall at once sets the barrier. */
    for (int k = 0; k < PAIRS; k++) s->residual[sigma[k]] = z[mu[k]] * z[sigma[k]];
    correct(s);
    double dual = fraction_to_boundary(s, mu, 1), primal = fraction_to_boundary(s, sigma, 1);
    for (int k = 0; k < PAIRS; k++) {
      double weight = PER_PAIR / (s->sizes[mu[k]] * s->sizes[sigma[k]]);
      gap += weight * s->residual[sigma[k]];
      left += weight * (z[mu[k]] - dual * step[mu[k]]) * (z[sigma[k]] - primal * step[sigma[k]]);
    }
    double wanted = fmax(gap * pow(left / gap, 3), BARRIER_LAG * error * error);
    double share = fmin(dual, primal);
    set_barrier(s, fmax(fmin(gap, wanted), LAST_BARRIER));
    for (int k = 0; k < PAIRS; k++)
      s->residual[sigma[k]] += share * step[mu[k]] * step[sigma[k]] -
                               s->barrier * s->sizes[mu[k]] * s->sizes[sigma[k]];
    if (!isfinite(correct(s))) return FAILED;
    dual = fraction_to_boundary(s, mu, FRACTION_TO_BOUNDARY);
    primal = fraction_to_boundary(s, sigma, FRACTION_TO_BOUNDARY);
    for (int k = 0; k < PAIRS; k++) step[mu[k]] *= dual / primal;
    add_share(s, -primal, step);
  }
  return CAPPED;
}

static int converge(Solver *s, int max_iter) {
  if (!PAIRS) return by_active_sets(s, max_iter);
  if (!s->interior) {
    centre(s);
    memcpy(s->start, s->pool, sizeof s->start);
    int status = by_active_sets(s, max_iter < MOST_ACTIVE_STEPS ? max_iter : MOST_ACTIVE_STEPS);
    if (status == CONVERGED || (status == CAPPED && max_iter <= MOST_ACTIVE_STEPS)) return status;
    memcpy(s->pool, s->start, sizeof s->start);
    double mean = 0;
    for (int k = 0; k < PAIRS; k++) mean += s->pool[pairs[k]] / s->sizes[pairs[k]] * PER_PAIR;
    s->interior = MOST_INTERIOR_STEPS;
    set_barrier(s, RESTART_BARRIER * fmax(1, mean));
    centre(s);
  }
  return by_predictor_corrector(s, max_iter);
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
  s->stepped = 0;
  evaluate_verdict(s);
  /* On a coarse mesh, even a minimum can fail the test of each point alone. */
  s->watches_curvature = !s->concave;
  has_switched(s);
  factor(s);
}

/* The known constants, then the gaps between the known times. Returns whether they can be used. */
static int evaluate_known(Solver *s, double shift) {
  call(s, kernel_known, s->parameters, s->results, KNOWN + GAPS);
  for (int k = 0; k < KNOWN + GAPS; k++)
    if (!isfinite(s->results[k]) || (k >= KNOWN && s->results[k] < 0)) return 0;
  return isfinite(shift) != 0;
}

/* Takes those constants, and starts `shift` later along the plan. */
static void advance(Solver *s, double shift) {
  if (shift != 0) memcpy(s->earlier, s->pool, sizeof s->earlier);
  memcpy(s->pool + SIZE, s->results, KNOWN * sizeof(double));
  if (shift != 0)
    shift_start(s, shift);
  else
    place_knots(s->pool);
}

int ${name}_solve(Solver *s, double shift, int max_iter) {
  if (!evaluate_known(s, shift)) return REFUSED;
  /* After a failure, the last root is behind by all the time that has passed since. */
  s->since_root += shift;
  advance(s, shift + s->behind);
  s->behind = 0;
  s->iterations = s->stepped = 0;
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
