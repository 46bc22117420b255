/* Products and Jacobi steps with a sparse matrix, on LANES vectors at once.

   The vectors are interleaved, so that one reading of the matrix serves them all.
   The text before this defines LANES, and NAMED, which marks a function with it. */

#include <stdint.h>

#define vec NAMED(vec)
#if LANES == 1
typedef double vec;
#else
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
#endif

#ifndef MATRIX
#define MATRIX intptr_t rows, const int32_t *starts, const int32_t *columns, const double *entries
/* Two sums, so that an addition need not wait for the last. */
#define ROW_TIMES(i, x) ({                                                                                            \
    vec even = {0}, odd = {0};                                                                                         \
    int32_t j = starts[i], end = starts[(i) + 1];                                                                      \
    for (; j + 1 < end; j += 2) even += entries[j] * x[columns[j]], odd += entries[j + 1] * x[columns[j + 1]];         \
    if (j < end) even += entries[j] * x[columns[j]];                                                                   \
    even + odd;                                                                                                        \
})
#endif

/* y = A x */
void NAMED(multiply)(MATRIX, const vec *x, vec *y) {
    for (intptr_t i = 0; i < rows; i++) y[i] = ROW_TIMES(i, x);
}

/* y += A' x */
void NAMED(add_transposed)(MATRIX, const vec *x, vec *restrict y) {
    for (intptr_t i = 0; i < rows; i++)
        for (int32_t j = starts[i]; j < starts[i + 1]; j++) y[columns[j]] += entries[j] * x[i];
}

/* y = b - A x */
void NAMED(residual)(MATRIX, const vec *x, const vec *b, vec *y) {
    for (intptr_t i = 0; i < rows; i++) y[i] = b[i] - ROW_TIMES(i, x);
}

/* y = x + weight scales (b - A x) */
void NAMED(smooth)(MATRIX, const vec *x, const vec *b, const double *scales, double weight, vec *y) {
    for (intptr_t i = 0; i < rows; i++) y[i] = x[i] + weight * scales[i] * (b[i] - ROW_TIMES(i, x));
}

/* The same for x = 0. */
void NAMED(start)(intptr_t rows, const vec *b, const double *scales, double weight, vec *y) {
    for (intptr_t i = 0; i < rows; i++) y[i] = weight * scales[i] * b[i];
}

/* Between vectors that follow one another and interleaved ones, of which the first `count` are in use. */
void NAMED(interleave)(intptr_t size, intptr_t count, const double *from, double *to) {
    for (intptr_t i = 0; i < size; i++)
        for (int lane = 0; lane < LANES; lane++) to[i * LANES + lane] = lane < count ? from[lane * size + i] : 0;
}

void NAMED(separate)(intptr_t size, intptr_t count, const double *from, double *to) {
    for (intptr_t i = 0; i < size; i++)
        for (int lane = 0; lane < count; lane++) to[lane * size + i] = from[i * LANES + lane];
}

#undef vec
#undef NAMED
#undef LANES
