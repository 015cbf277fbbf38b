/* What Python needs to hold the struct. The first root comes from there, so that one library
 * serves every solution on this mesh. */

#include <stddef.h>

const size_t ${name}_layout[] = {
    sizeof(Solver),
    offsetof(Solver, parameters),
    offsetof(Solver, tol),
    offsetof(Solver, objective),
    offsetof(Solver, iterations),
    offsetof(Solver, pool),
    offsetof(Solver, fronts),
};

void ${name}_load(Solver *s, const double *pool, const double *sizes, const double *units) {
  load(s, pool, sizes, units);
}
