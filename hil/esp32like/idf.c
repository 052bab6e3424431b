// The ESP-IDF heap as counters. IDF_FREE="14000,60000" gives its free regions, which TLS and the
// growth of Python's heap then share. Unset: Python's heap is fixed and TLS unlimited.
// IDF_LOG names a file for what happens.
#include <stdio.h>
#include <stdlib.h>
#include "py/gc.h"
static long room[8], tls, peak;
static int regions = -1;
static void start(void) {
    if (regions < 0) {
        regions = 0;
        for (char *s = getenv("IDF_FREE"); s && *s && regions < 8; s += *s == ',') room[regions++] = strtol(s, &s, 10);
    }
}
static void note(const char *what, long size) {
    FILE *f = getenv("IDF_LOG") ? fopen(getenv("IDF_LOG"), "a") : NULL;
    if (f) { fprintf(f, "%s %ld tls=%ld peak=%ld\n", what, size, tls, peak); fclose(f); }
}
static void *take(long size, int is_tls) {
    int r = 0;
    start();
    while (r < regions && room[r] < size) r++;
    if (regions && r == regions) { note("refused", size); return NULL; }
    long *p = calloc(1, size + 16);
    p[0] = size, p[1] = r, p[2] = is_tls, room[r] -= size;
    if (is_tls && (tls += size) > peak) peak = tls;
    if (size > 2000) note(is_tls ? "tls" : "grow", size);
    return p + 4;
}
void *idf_heap(size_t size) { return take(size, 0); }
void *idf_calloc(size_t n, size_t size) { return take(n * size, 1); }
void idf_free(void *ptr) {
    if (!ptr) return;
    long *p = (long *)ptr - 4;
    room[p[1]] += p[0];
    if (p[2]) tls -= p[0];
    if (p[0] > 2000) note(p[2] ? "tls-free" : "shrink", p[0]);
    free(p);
}
size_t gc_get_max_new_split(void) {
    long most = 0;
    start();
    for (int r = 0; r < regions; r++) most = room[r] > most ? room[r] : most;
    return most;
}
