/* The bare arithmetic of the lattice's step: one factorisation and two bounded tridiagonal solves, for a block of bonds.
   Usage: sweep NODES STEPS, the coarse grid's intervals. Prints the least seconds for both grids, and a checksum. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { BONDS = 128, ARRAYS = 8 };
typedef double Row[BONDS];
#define EACH for (int b = 0; b < BONDS; b++)

static void solve(int rows, Row *restrict v, Row *restrict lower, Row *restrict upper, Row *restrict pivot,
                  Row *restrict least, Row *restrict most) {
    EACH v[0][b] *= pivot[0][b];
    for (int i = 1; i < rows; i++) EACH v[i][b] = (v[i][b] + lower[i][b] * v[i - 1][b]) * pivot[i][b];
    for (int i = rows - 1; i >= 0; i--) EACH { /* Row `rows` exists, and is zero. */
        double x = v[i][b] + upper[i][b] * pivot[i][b] * v[i + 1][b];
        x = x > most[i][b] ? most[i][b] : x;
        v[i][b] = x < least[i][b] ? least[i][b] : x;
    }
}

static __attribute__((noinline)) void step(int rows, Row *restrict v, Row *restrict stage, Row *restrict lower,
                                           Row *restrict upper, Row *restrict decay, Row *restrict pivot,
                                           Row *restrict least, Row *restrict most) {
    EACH pivot[0][b] = 1 / (1 + decay[0][b] + upper[0][b]);
    for (int i = 1; i < rows; i++) EACH
        pivot[i][b] = 1 / (1 + decay[i][b] + lower[i][b] + upper[i][b] - lower[i][b] * upper[i - 1][b] * pivot[i - 1][b]);
    for (int i = 0; i < rows; i++) EACH stage[i][b] = v[i][b];
    solve(rows, stage, lower, upper, pivot, least, most);
    for (int i = 0; i < rows; i++) EACH v[i][b] += 2.414213562373095 * (stage[i][b] - v[i][b]);
    solve(rows, v, lower, upper, pivot, least, most);
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static double march(int rows, int steps, double *checksum) {
    int stride = rows + 1;
    Row *v = aligned_alloc(64, ARRAYS * stride * sizeof(Row)), *stage = v + stride, *lower = stage + stride,
        *upper = lower + stride, *decay = upper + stride, *pivot = decay + stride, *least = pivot + stride,
        *most = least + stride;
    for (int i = 0; i <= rows; i++) EACH {
        double parity = 200.0 * i / rows, weight = 0.5 + 0.002 * b;
        least[i][b] = parity, most[i][b] = parity > 130 ? parity : 130;
        v[i][b] = i == rows ? 0 : parity > 100 ? parity : 100, stage[i][b] = 0, pivot[i][b] = 0;
        lower[i][b] = i ? weight : 0, upper[i][b] = i < rows - 1 ? weight : 0, decay[i][b] = 1e-3;
    }
    double start = now();
    for (int s = 0; s < steps; s++) step(rows, v, stage, lower, upper, decay, pivot, least, most);
    double seconds = now() - start;
    EACH *checksum += v[rows / 2][b];
    free(v);
    return seconds;
}

int main(int count, char **words) {
    if (count != 3) return 2;
    int nodes = atoi(words[1]), steps = atoi(words[2]);
    double best = 1e9, checksum = 0;
    for (int run = 0; run < 50; run++) {
        double seconds = march(nodes + 1, steps, &checksum) + march(2 * nodes + 1, 2 * steps, &checksum);
        best = seconds < best ? seconds : best;
    }
    printf("%g %g\n", best, checksum);
}
