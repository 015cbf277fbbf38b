#include <math.h>
#include <string.h>

typedef ${name}_solver Solver;
typedef int (*Function)(const double **, double **, long long *, double *, int);

/* A kernel at `count` points, whose inputs lie at `places` in the pool. */
typedef struct {
  Function value, jacobian, verdict;
  int count, inputs, outputs, nonzeros;
  const int *places;
  const double *quadrature;
} Term;

/* w is [nu controls, equalities' multipliers, mu, sigma]. `block` lists the derivatives of the
 * algebraic rows by w, as (nonzero, row, column), less those of the `frozen` entries of w. The
 * user's controls lie at `control_places` in [y, w]. */
typedef struct {
  int ny, nw, nu, controls, inequalities, block_size;
  const int *block, *frozen, *control_places;
  /* From [controls, t, known constants] to the controls within their hard bounds. */
  Function limited;
} Phase;

/* A time that stays at a fraction of the way between two others. */
typedef struct {
  int place, start, end;
  double fraction;
} Knot;

/* Places in the pool of its left node, its first point, and its segment's start and end times. */
typedef struct {
  int phase, degree, node, point, start, end, points_before, last_in_segment;
  double left, width;
  /* The places of its points, and then how far the costates' polynomial lies above each, as a
   * share of their step from the last point to the right node. Then the tableau, by rows. */
  const double *local;
} Element;

/* A phase's part in a real-time step. `derivatives` gives [T f, g], the cost's gradient, and the
 * nonzeros of the Jacobian and the Hessian, all by z. `states` lists the states group by group,
 * and `ranks` has each z's place in that list, or -1. */
typedef struct {
  Function derivatives;
  int nx, ng, nz, outputs, moving_count;
  const int *moving, *states, *group_starts, *ranks, *is_coupled;
  const int *jacobian_starts, *jacobian_columns, *hessian_starts, *hessian_columns;
} Stage;

/* An entry of [y, w] in the phase of some elements, at a time or else at a fraction of it. */
typedef struct {
  int first, end, place, absolute;
  double time;
} Sample;

/* `rows` and `columns` start in the plan's labels. So do `parent_rows` and `parent_columns`,
 * the places in the parent front of what remains here. */
typedef struct {
  int height, width, stride, pivots, candidates, guarded, offset, first_row;
  int rows, columns, parent, parent_rows, parent_columns;
} Front;

typedef struct {
  int count, storage;
  const Front *fronts;
  const int *labels, *cells;
} Plan;
