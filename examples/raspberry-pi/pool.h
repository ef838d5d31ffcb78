/* A thread pool whose pool_for has the type of a package's parallel-for. */
#ifndef POOL_H
#define POOL_H

#include <stdint.h>

struct pool;

/* The caller counts as one of the threads. Returns NULL on failure. */
struct pool *pool_start(int threads);
void pool_for(void *pool, void (*task)(void *context, int32_t index), void *context, int32_t count);
void pool_stop(struct pool *pool);

#endif
