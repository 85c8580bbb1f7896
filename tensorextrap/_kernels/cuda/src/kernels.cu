/* The CUDA kernels of a step, for the type `real`. launches.py chooses among them, and host.cpp
   runs this same file on the CPU. NVRTC has no system headers, so none is included. */
#ifdef __CUDACC_RTC__
typedef long long int64_t;
#define INFINITY __longlong_as_double(0x7ff0000000000000LL)
#endif
#ifndef COUNT_BYTES
#define COUNT_BYTES(direction)
#endif
#define DEVICE __device__ __forceinline__
#define INLINE static DEVICE

#include "window.h"
#include "stopping.h"
#include "policy.h"
#include "plan.h"

#include "team.h"
#include "tile.h"
#include "sample.h"
#include "measure.h"
#include "solve.h"
#include "move.h"

/* Two of the largest blocks must fit on a multiprocessor, which allows 128 registers. */
#define KERNEL(name) \
    extern "C" __global__ void __launch_bounds__(THREADS, 2) name(const __grid_constant__ Call call)

/* A whole step, with a team for each sample of a single tile. */
KERNEL(tx_step) {
    const Team team(call.team);
    if (team.index >= call.job.batch) return;
    measure(team, call, sample_of(call, team.index), team.index, 0);
    team.sync();
    Sample s = sample_of(call, team.index);
    plan(team, call, s, team.index);
    team.sync();
    move(team, call, team.index, 0);
}

/* The first pass, with a block for each tile. A constant stride saves many registers. */
KERNEL(tx_measure) {
    const Team team(THREADS);
    const unsigned tiles = call.tiles, b = blockIdx.x / tiles;
    measure(team, call, sample_of(call, b), b, blockIdx.x % tiles);
}

/* The sums of each sample, for an all-reduce. */
KERNEL(tx_gather) {
    const Team team(call.team);
    if (team.index < call.job.batch) gather(team, call, sample_of(call, team.index), team.index);
}

/* Everything between the passes, with a team for each sample. */
KERNEL(tx_plan) {
    const Team team(call.team);
    if (team.index >= call.job.batch) return;
    Sample s = sample_of(call, team.index);
    if (call.all_reduced) s.sums = part<double>(call.all_reduced, team.index, sum_count(call));
    else if (call.tiles > 1) gather(team, call, s, team.index);
    team.sync();
    plan(team, call, s, team.index);
}

/* The second pass, with a block for each tile. */
KERNEL(tx_move) {
    const Team team(THREADS);
    const unsigned tiles = call.tiles;
    move(team, call, blockIdx.x / tiles, blockIdx.x % tiles);
}
