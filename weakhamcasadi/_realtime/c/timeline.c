/* The solution between its points: for a shifted start, and for the control at any time. */

/* A time this close to the horizon, as a share of it, is inside. */
#define TIME_ROUNDING 1e-9

static double time_at(const double *pool, const Element *e, double local) {
  return pool[e->start] + (e->left + local * e->width) * (pool[e->end] - pool[e->start]);
}

/* The last element from `first` on that starts by t and is not empty, and the place in it. */
static const Element *locate(const double *pool, const Element *first, const Element *end,
                             double t, double *local) {
  const Element *found = first;
  for (const Element *e = first; e < end && time_at(pool, e, 0) <= t; e++)
    if (pool[e->end] > pool[e->start]) found = e;
  double start = time_at(pool, found, 0), length = time_at(pool, found, 1) - start;
  *local = length > 0 ? fmin(fmax((t - start) / length, 0), 1) : 0;
  return found;
}

static int nearest_point(const Element *e, double local) {
  int i = 0;
  while (i + 1 < e->degree && 2 * local > e->local[i] + e->local[i + 1]) i++;
  return i;
}

/* y, and then w if `count` asks for it. Where bounds may switch, w is the nearest point's. */
static void interpolate(const double *pool, const Element *e, double local, int count,
                        double *values) {
  const Phase *phase = phases + e->phase;
  int ny = phase->ny, nearest = nearest_point(e, local);
  const double *last = pool + e->point + (e->degree - 1) * (ny + phase->nw);
  for (int j = 0; j < count; j++) values[j] = j < ny ? pool[e->node + j] : 0;
  for (int i = 0; i < e->degree; i++) {
    const double *point = pool + e->point + i * (ny + phase->nw);
    double above = 1, below = 1;
    for (int k = 0; k < e->degree; k++)
      if (k != i) above *= local - e->local[k], below *= e->local[i] - e->local[k];
    double of_w = above / below, of_y = of_w * local / e->local[i];
    if (phase->inequalities) of_w = i == nearest;
    for (int j = 0; j < ny; j++) values[j] += of_y * (point[j] - pool[e->node + j]);
    for (int j = ny / 2; j < ny; j++)
      values[j] += of_y * e->local[e->degree + i] * (pool[e->node + ny + j] - last[j]);
    for (int j = ny; j < count; j++) values[j] += of_w * point[j];
  }
}

static void place_knots(double *pool) {
  for (const Knot *knot = knots; knot < knots + KNOTS; knot++)
    pool[knot->place] = pool[knot->start] + knot->fraction * (pool[knot->end] - pool[knot->start]);
}

/* Lets the unknowns start `time` later along s->earlier, holding its last values. */
static void shift_start(Solver *s, double time) {
  double *pool = s->pool, local;
  int origin = elements[0].start;
  double offset = s->earlier[origin] + time - pool[origin], start = pool[origin];
  for (int k = 0; k < FREE_TIMES; k++)
    pool[free_times[k]] = fmax(s->earlier[free_times[k]] - offset, start);
  pool[origin] = start;
  place_knots(pool);
  for (const Element *first = elements, *end = first; first < elements + ELEMENTS; first = end) {
    int ny = phases[first->phase].ny, width = ny + phases[first->phase].nw;
    while (end < elements + ELEMENTS && end->phase == first->phase) end++;
    const Element *source = first;
    for (const Element *e = first; e < end; e++)
      for (int i = -1; i < e->degree + e->last_in_segment; i++) {
        int inside = i >= 0 && i < e->degree;
        /* Places on an end are nudged inwards, so that each reads its side of a jump. */
        double place = fmin(inside ? e->local[i] : i < 0 ? TIME_ROUNDING : 1, 1 - TIME_ROUNDING);
        double *target = pool + (inside ? e->point + i * width : e->node + (i < 0 ? 0 : ny));
        source = locate(s->earlier, source, end, time_at(pool, e, place) + offset, &local);
        interpolate(s->earlier, source, local, inside ? width : ny, target);
      }
  }
}

/* Newton's method on the algebraic rows, for the w in s->arguments. */
static int optimize_control(Solver *s, const Phase *phase, const Term *term, const double *sizes) {
  int nw = phase->nw, pairs = phase->inequalities, stride = (nw + LANES - 1) / LANES * LANES;
  /* The rows are one more column, which the elimination turns into the step. */
  Front f = {nw, nw + 1, stride, nw, nw, 0, 0, 0, 0, 0, -1, 0, 0};
  double *w = s->arguments + phase->ny, *step = s->matrix + nw * stride;
  for (int steps = 0; steps < MOST_CONTROL_STEPS; steps++) {
    memset(s->matrix, 0, sizeof s->matrix);
    call(s, term->jacobian, s->arguments, s->nonzeros, term->nonzeros);
    call(s, term->value, s->arguments, s->results, term->outputs);
    for (const int *k = phase->block; k < phase->block + 3 * phase->block_size; k += 3)
      s->matrix[k[2] * stride + k[1]] = s->nonzeros[k[0]] * sizes[k[2]];
    for (int i = 0; i < nw; i++) {
      double sum = 0;
      s->matrix[i * stride + i] += phase->frozen[i];
      for (int j = 0; j < nw; j++) sum += fabs(s->matrix[j * stride + i]);
      for (int j = 0; j < nw; j++) s->matrix[j * stride + i] /= sum;
      if (!phase->frozen[i]) step[i] = s->results[phase->ny + i] / sum;
    }
    if (!eliminate(&f, s->matrix, s->matrix_order, s->column)) return 0;
    int settled = 1;
    for (int i = 0; i < nw; i++) {
      w[i] -= step[i] * sizes[i];
      settled &= fabs(step[i]) <= LAST_CONTROL_STEP;
    }
    for (int mu = nw - 2 * pairs; mu < nw - pairs; mu++)
      centre_pair(w + mu, w + mu + pairs, sizes[mu], sizes[mu + pairs], s->barrier);
    if (settled) return 1;
  }
  return 0;
}

/* Whether the controls in s->arguments lie within reach of those at a point of the element.
 * Further off, they are noise from a condition that does not determine them. */
static int is_near(const Solver *s, const Element *e, int point) {
  const Phase *phase = phases + e->phase;
  int width = phase->ny + phase->nw, count = terms[e->phase].count;
  int end = e->points_before + e->degree < count ? e->degree + 1 : e->degree;
  for (int j = phase->ny; j < phase->ny + phase->nu && count > 1; j++) {
    const double *u = s->pool + e->point + j;
    double spread = 0;
    for (int i = e->points_before ? 0 : 1; i < end; i++)
      spread = fmax(spread, fabs(u[i * width] - u[(i - 1) * width]));
    if (!(fabs(s->arguments[j] - u[point * width]) <= 2 * spread + REACH * s->sizes[e->point + j]))
      return 0;
  }
  return 1;
}

/* The user's time as the pool's. One that is a knot or an end, but for rounding, is that one. */
static double inner_time(const Solver *s, double t) {
  double inner = t - TIME_ORIGIN, spacing = nextafter(fabs(t), INFINITY) - fabs(t);
  double rounding = KNOT_SPACINGS * spacing + KNOT_SHARE * (s->final_time - s->start_time);
  for (const Element *e = elements; e < elements + ELEMENTS; e++) {
    if (fabs(inner - s->pool[e->start]) <= rounding) inner = s->pool[e->start];
    if (fabs(inner - s->pool[e->end]) <= rounding) inner = s->pool[e->end];
  }
  return inner;
}

/* Puts [y, w] at t into s->arguments, and returns the element, if one of these holds t. The pool's
 * times, and so t here, are measured from TIME_ORIGIN. A step's costates are too rough to give w. */
static const Element *read_at(Solver *s, const Element *first, const Element *end, double t) {
  double local, margin = TIME_ROUNDING * (s->final_time - s->start_time);
  const Element *e = locate(s->pool, first, end, t, &local);
  if (!(t >= time_at(s->pool, e, 0) - margin && t <= time_at(s->pool, e, 1) + margin)) return 0;
  const Phase *phase = phases + e->phase;
  const Term *term = terms + e->phase;
  int width = phase->ny + phase->nw, point = nearest_point(e, local);
  gathered(s, term, e->points_before + point);
  interpolate(s->pool, e, local, width, s->arguments);
  if (s->stepped) return e;
  s->arguments[term->inputs - 1] = e->left + local * e->width;
  if (!(optimize_control(s, phase, term, s->sizes + e->point + phase->ny) && is_near(s, e, point)))
    interpolate(s->pool, e, local, width, s->arguments);
  return e;
}

static int control_at(Solver *s, double t, double *controls) {
  const Element *e = read_at(s, elements, elements + ELEMENTS, t);
  if (!e) return -1;
  const Phase *phase = phases + e->phase;
  for (int j = 0; j < phase->controls; j++)
    s->results[j] = s->arguments[phase->control_places[j]];
  s->results[phase->controls] = t;
  memcpy(s->results + phase->controls + 1, s->pool + SIZE, KNOWN * sizeof(double));
  call(s, phase->limited, s->results, controls, phase->controls);
  return phase->controls;
}

int ${name}_control(Solver *s, double t, double *controls) {
  return control_at(s, inner_time(s, t), controls);
}
