/* Closed loops around warm-started DAQP, all in C. `c_loop.py` defines the sizes.
 *
 * The problem is min |v|^2 with lower <= M v + D theta <= upper, whose first rows are the input to
 * apply. theta = (past inputs, past outputs, input reference, output reference).
 */
#include <string.h>

enum {
    PAST_Y = LAG * INPUTS,
    TARGET_U = PAST_Y + LAG * OUTPUTS,
    TARGET_Y = TARGET_U + INPUTS,
    PARAMETERS = TARGET_Y + OUTPUTS
};

/* The `daqp` package ships no header, so these are the leading fields of its records. The caller
 * compares the cost with djmpc's, which shows if a version has changed them. */
typedef struct {
    int variables, rows, simple_bounds;
    double *hessian, *linear, *matrix, *upper, *lower;
    int *sense;
    void *others[8];
} daqp_problem;

typedef struct {
    double *x, *multipliers, value, slack;
    int flag;
    double others[16];
} daqp_result;

enum { BOUNDS_CHANGED = 8 };

int setup_daqp(daqp_problem *, void *workspace, double *seconds);
int daqp_update_ldp(int what, void *workspace, daqp_problem *);
void daqp_solve(daqp_result *, void *workspace);

typedef struct {
    double *M;
    const double *D_transposed, *lower, *upper;
    const double *A, *B, *C;
    const double *references; /* [steps][INPUTS + OUTPUTS] */
    const double *noise;      /* [runs][steps][OUTPUTS] */
} workload;

/* Returns 0 if DAQP fails. It is called only if the optimum without bounds breaks one. */
static int control(const workload *given, daqp_problem *problem, void *workspace,
                   const double *theta, double *u) {
    double free[ROWS] = {0}, v[ROWS];
    for (int j = 0; j < PARAMETERS; j++)
        for (int i = 0; i < ROWS; i++) free[i] += given->D_transposed[j * ROWS + i] * theta[j];
    int inside = 1;
    for (int i = 0; i < ROWS; i++)
        inside &= (given->lower[i] <= free[i]) & (free[i] <= given->upper[i]);
    memcpy(u, free, INPUTS * sizeof *u);
    if (inside) return 1;

    for (int i = 0; i < ROWS; i++) {
        problem->lower[i] = given->lower[i] - free[i];
        problem->upper[i] = given->upper[i] - free[i];
    }
    daqp_result result = {.x = v};
    daqp_update_ldp(BOUNDS_CHANGED, workspace, problem);
    daqp_solve(&result, workspace);
    for (int i = 0; i < INPUTS; i++)
        for (int j = 0; j < ROWS; j++) u[i] += given->M[i * ROWS + j] * v[j];
    return result.flag >= 0;
}

/* Move the plant and the window on, and return the square of the output's error. */
static double advance(const workload *given, const double *u, const double *noise, double *x,
                      double *theta) {
    double next[STATES] = {0}, square = 0;
    memmove(theta, theta + INPUTS, (PAST_Y - INPUTS) * sizeof *theta);
    memmove(theta + PAST_Y, theta + PAST_Y + OUTPUTS, (LAG - 1) * OUTPUTS * sizeof *theta);
    memcpy(theta + PAST_Y - INPUTS, u, INPUTS * sizeof *u);
    for (int i = 0; i < OUTPUTS; i++) {
        double y = 0;
        for (int j = 0; j < STATES; j++) y += given->C[i * STATES + j] * x[j];
        theta[TARGET_U - OUTPUTS + i] = y + noise[i];
        square += (y - theta[TARGET_Y + i]) * (y - theta[TARGET_Y + i]);
    }
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < STATES; j++) next[i] += given->A[i * STATES + j] * x[j];
        for (int j = 0; j < INPUTS; j++) next[i] += given->B[i * INPUTS + j] * u[j];
    }
    memcpy(x, next, sizeof next);
    return square;
}

/* The mean over the runs of the sum of squared errors, or -1 after a failure. */
double closed_loops(const workload *given, int runs, int steps) {
    double lower[ROWS], upper[ROWS], total = 0;
    int sense[ROWS] = {0};
    void *workspace[512] = {0};
    memcpy(lower, given->lower, sizeof lower);
    memcpy(upper, given->upper, sizeof upper);
    daqp_problem problem = {ROWS, ROWS, 0, NULL, NULL, given->M, upper, lower, sense, {0}};
    if (setup_daqp(&problem, workspace, NULL) < 0) return -1;

    const double *noise = given->noise;
    for (int run = 0; run < runs; run++) {
        double x[STATES] = {0}, theta[PARAMETERS] = {0}, u[INPUTS];
        for (int step = 0; step < steps; step++, noise += OUTPUTS) {
            const double *reference = given->references + step * (INPUTS + OUTPUTS);
            memcpy(theta + TARGET_U, reference, (INPUTS + OUTPUTS) * sizeof *theta);
            if (!control(given, &problem, workspace, theta, u)) return -1;
            total += advance(given, u, noise, x, theta);
        }
    }
    return total / runs;
}
