/* An example. Build and run it with
 *
 *     cc -O2 ${name}.c ${name}_main.c -lm -o ${name}
 *     ./${name} [a value for each parameter]
 *
 * It prints the status, the objective, and the time and the controls at five times.
 */
#include <stdio.h>
#include <stdlib.h>

#include "${name}.h"

#define MAX_ITER 60

static ${name}_solver state;

int main(int argc, char **argv) {
  double controls[${NAME}_CONTROLS + 1];
  ${name}_init(&state);
  if (argc != 1 && argc != 1 + ${NAME}_PARAMETERS) {
    fprintf(stderr, "Give all %d parameters, or none.\n", ${NAME}_PARAMETERS);
    return 64;
  }
  for (int k = 1; k < argc; k++) {
    char *end;
    state.parameters[k - 1] = strtod(argv[k], &end);
    if (end == argv[k] || *end) {
      fprintf(stderr, "Parameter %d is not a number: %s\n", k, argv[k]);
      return 64;
    }
  }
  int status = ${name}_solve(&state, 0, MAX_ITER);
  printf("status %d after %d iterations\n", status, state.iterations);
  printf("objective %.17g\n", state.objective);
  for (int k = 0; k <= 4; k++) {
    double t = state.start_time + k * (state.final_time - state.start_time) / 4;
    int count = ${name}_control(&state, t, controls);
    printf("control %.17g", t);
    for (int j = 0; j < count; j++) printf(" %.17g", controls[j]);
    printf("\n");
  }
  return status;
}
