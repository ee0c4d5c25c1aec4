/* The members of djmpc.Status that the kernel decides itself. It passes the others on. */
#ifndef DJMPC_STATUS_H
#define DJMPC_STATUS_H

enum {
    STATUS_SOLVED = 0,
    STATUS_INFEASIBLE = 1,
    STATUS_ITERATION_LIMIT = 3,
    STATUS_INACCURATE = 4,
    STATUS_NOT_FINITE = 6,
    STATUS_INCONSISTENT_WINDOW = 7,
    STATUS_SENSOR_LOST = 14
};

#endif
