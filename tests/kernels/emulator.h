/* Runs a CUDA kernel's source on a CPU. Each thread is a fibre, which runs until it must wait for others.

   Usage: emulator ORDER RUNS FILE...
   Each file holds a parameter, and is written back afterwards. ORDER 0 takes the threads first to last, 1 last to
   first, and any other shuffles them afresh at each wait. A missing barrier then shows as a wrong result. */
#define _GNU_SOURCE
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __shared__ static
#define __launch_bounds__(threads)
#define __clzll __builtin_clzll
#define __popcll __builtin_popcountll
#define __shfl_xor_sync(mask, value, distance) SHUFFLE(value, threadIdx.x ^ (distance))
#define __shfl_sync(mask, value, lane) SHUFFLE(value, threadIdx.x / WARP * WARP + (lane))
#define SHUFFLE(value, source) ({ __typeof__(value) own = (value); exchange(&own, sizeof own, source); own; })

enum { WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 18 };
enum Wait { READY, FOR_WARP, FOR_BLOCK, ENDED };

static struct { unsigned x; } threadIdx, blockIdx, blockDim;
static ucontext_t scheduler, fibres[MOST_THREADS];
static enum Wait waits[MOST_THREADS];
static int lines[MOST_THREADS];
static char offered[2][MOST_THREADS][8], turns[MOST_THREADS];
static void **parameters;

static void call_kernel(void **parameters);

static void wait_for(enum Wait what, int line) {
  const unsigned own = threadIdx.x;
  volatile bool resumed = false;
  waits[own] = what;
  lines[own] = line;
  getcontext(&fibres[own]); /* unlike swapcontext, this leaves the sanitiser's view of the stack alone */
  if (!resumed) {
    resumed = true;
    setcontext(&scheduler);
  }
}

#define __syncthreads() wait_for(FOR_BLOCK, __LINE__)

static void exchange(void *value, size_t bytes, unsigned source) {
  const int turn = turns[threadIdx.x] ^= 1;
  memcpy(offered[turn][threadIdx.x], value, bytes);
  wait_for(FOR_WARP, 0);
  memcpy(value, offered[turn][source], bytes);
}

static void run_thread(void) {
  call_kernel(parameters);
  wait_for(ENDED, 0);
}

static void resume(int thread) {
  volatile bool returned = false;
  threadIdx.x = thread;
  getcontext(&scheduler);
  if (!returned) {
    returned = true;
    setcontext(&fibres[thread]);
  }
}

static bool all_wait(int first, int count, enum Wait what) {
  for (int thread = first; thread < first + count; thread++)
    if (waits[thread] != what || lines[thread] != lines[first]) return false;
  return true;
}

static void arrange(int *places, int count, int order) {
  for (int i = 0; i < count; i++) places[i] = order == 1 ? count - 1 - i : i;
  for (int i = count - 1; order > 1 && i > 0; i--) {
    const int other = rand() % (i + 1), kept = places[i];
    places[i] = places[other];
    places[other] = kept;
  }
}

/* A warp runs on to the next barrier before another starts. */
static void run_block(int threads, int order, char *stacks) {
  int warps[MOST_THREADS / WARP], lanes[WARP];
  for (int thread = 0; thread < threads; thread++) {
    getcontext(&fibres[thread]);
    fibres[thread].uc_stack.ss_sp = stacks + (size_t)thread * STACK_BYTES;
    fibres[thread].uc_stack.ss_size = STACK_BYTES;
    makecontext(&fibres[thread], run_thread, 0);
  }
  do {
    arrange(warps, threads / WARP, order);
    for (int i = 0; i < threads / WARP; i++) do {
      arrange(lanes, WARP, order);
      for (int j = 0; j < WARP; j++) resume(warps[i] * WARP + lanes[j]);
    } while (all_wait(warps[i] * WARP, WARP, FOR_WARP));
  } while (all_wait(0, threads, FOR_BLOCK));
  if (!all_wait(0, threads, ENDED)) {
    fputs("the threads of a block wait at different places\n", stderr);
    exit(1);
  }
}

int main(int count, char **words) {
  const int order = atoi(words[1]), runs = atoi(words[2]), files = count - 4;
  blockDim.x = atoi(words[3]);
  char *stacks = malloc((size_t)blockDim.x * STACK_BYTES);
  long bytes[files];
  parameters = malloc(files * sizeof(void *));
  srand(order);
  for (int i = 0; i < files; i++) {
    FILE *file = fopen(words[4 + i], "rb");
    fseek(file, 0, SEEK_END);
    parameters[i] = malloc(bytes[i] = ftell(file));
    rewind(file);
    fread(parameters[i], 1, bytes[i], file);
    fclose(file);
  }
  for (blockIdx.x = 0; blockIdx.x < runs; blockIdx.x++) run_block(blockDim.x, order, stacks);
  for (int i = 0; i < files; i++) {
    FILE *file = fopen(words[4 + i], "r+b");
    fwrite(parameters[i], 1, bytes[i], file);
    fclose(file);
  }
}
