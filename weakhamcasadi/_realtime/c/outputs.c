/* The named outputs, from their leaves: constants, then samples, then integrals. */

void ${name}_outputs(Solver *s, double *outputs) {
  double *leaf = s->leaves;
  for (int k = 0; k < LEAF_CONSTANTS; k++) *leaf++ = s->pool[leaf_constants[k]];
  for (const Sample *sample = samples; sample < samples + SAMPLES; sample++) {
    const Element *first = elements + sample->first, *end = elements + sample->end;
    double start = s->pool[first->start], span = s->pool[end[-1].end] - start;
    double t = sample->absolute ? sample->time : TIME_ORIGIN + (start + sample->time * span);
    *leaf++ = read_at(s, first, end, inner_time(s, t)) ? s->arguments[sample->place] : NAN;
  }
  for (int k = 0; k < INTEGRALS; k++) leaf[k] = 0;
  for (const Element *e = elements; INTEGRALS && e < elements + ELEMENTS; e++)
    for (int j = 0; j < e->degree; j++) {
      int width = phases[e->phase].ny + phases[e->phase].nw;
      double span = s->pool[e->end] - s->pool[e->start];
      memcpy(s->arguments, s->pool + e->point + j * width, (size_t)width * sizeof(double));
      s->arguments[width] = time_at(s->pool, e, e->local[j]);
      for (int k = 0; k < LEAF_CONSTANTS; k++) s->arguments[width + 1 + k] = s->leaves[k];
      call(s, integrands[e->phase], s->arguments, s->results, INTEGRALS);
      for (int k = 0; k < INTEGRALS; k++)
        leaf[k] += span * terms[e->phase].quadrature[e->points_before + j] * s->results[k];
    }
  call(s, kernel_readings, s->leaves, outputs, ${NAME}_OUTPUTS);
}
