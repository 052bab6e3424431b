// The unix port with the ESP32's numbers, and with a heap that grows out of the memory that TLS uses.
#define MICROPY_CONFIG_ROM_LEVEL (MICROPY_CONFIG_ROM_LEVEL_EXTRA_FEATURES)
#define MICROPY_FLOAT_IMPL (MICROPY_FLOAT_IMPL_FLOAT)
#define MICROPY_EMIT_X86 (0)
#include "variants/mpconfigvariant_common.h"
#undef MICROPY_ERROR_REPORTING
#define MICROPY_ERROR_REPORTING (MICROPY_ERROR_REPORTING_NORMAL)
#define MICROPY_GC_SPLIT_HEAP (1)
#define MICROPY_GC_SPLIT_HEAP_AUTO (1)
#include <stddef.h>
void *idf_heap(size_t), *idf_calloc(size_t, size_t), idf_free(void *);
#define MP_PLAT_ALLOC_HEAP(size) idf_heap(size)
#define MP_PLAT_FREE_HEAP(ptr) idf_free(ptr)
#define MBEDTLS_PLATFORM_MEMORY
#define MBEDTLS_PLATFORM_CALLOC_MACRO idf_calloc
#define MBEDTLS_PLATFORM_FREE_MACRO idf_free
#define MBEDTLS_ECP_NIST_OPTIM
