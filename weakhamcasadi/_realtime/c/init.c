void ${name}_init(Solver *s) {
  memset(s, 0, sizeof *s);
  memcpy(s->parameters, first_pool + SIZE, ${NAME}_PARAMETERS * sizeof(double));
  s->tol = $tol;
  load(s, first_pool, first_sizes, first_barrier_units);
}
