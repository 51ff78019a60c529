/* As much of the CUDA driver as Triton's launcher calls. A launch goes to `on_launch`, or without one nowhere. */
#include <stdint.h>

enum { MAX_THREADS_PER_BLOCK = 0, MAX_SHARED_MEMORY_PER_BLOCK_OPTIN = 97 };

int shared_limit;
void (*on_launch)(const uint32_t *grid_block_shared, void **parameters);

int cuLaunchKernelEx(const uint32_t *configuration, void *function, void **parameters, void **extra) {
  if (on_launch) on_launch(configuration, parameters);
  return 0;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
  *value = attribute == MAX_SHARED_MEMORY_PER_BLOCK_OPTIN ? shared_limit : 0;
  return 0;
}

int cuFuncGetAttribute(int *value, int attribute, void *function) {
  *value = attribute == MAX_THREADS_PER_BLOCK ? 1024 : 0;
  return 0;
}

/* The device's address of a tensor is the host's. */
int cuPointerGetAttribute(uint64_t *address, int attribute, uint64_t pointer) {
  *address = pointer;
  return 0;
}

#define GIVES_A_HANDLE(name) int name(uint64_t *handle) { *handle = 1; return 0; }
GIVES_A_HANDLE(cuCtxGetCurrent)
GIVES_A_HANDLE(cuModuleGetFunction)
GIVES_A_HANDLE(cuModuleLoadData)

#define SUCCEEDS(name) int name(void) { return 0; }
SUCCEEDS(cuCtxGetDevice)
SUCCEEDS(cuCtxGetLimit)
SUCCEEDS(cuCtxSetCurrent)
SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuDeviceGet)
SUCCEEDS(cuDevicePrimaryCtxRetain)
SUCCEEDS(cuDriverGetVersion)
SUCCEEDS(cuFuncSetAttribute)
SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuGetErrorString)
SUCCEEDS(cuModuleUnload)
