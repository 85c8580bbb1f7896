/* Everything that is not standard C11. Each part has a plain fallback, which MSVC takes, and
   which -DSTANDARD_C selects on any compiler. */

#if (defined(__GNUC__) || defined(__clang__)) && !defined(STANDARD_C)
#define HAS_VECTORS 1
#define INLINE static inline __attribute__((always_inline))
#define VECTOR_OF(bytes) __attribute__((vector_size(bytes)))
#define ALIGNED_AS(type) __attribute__((aligned(sizeof(type)), may_alias))
#define UNROLLED _Pragma("GCC unroll 8")
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define HAS_VECTORS 0 /* a "vector" is then one number */
#define INLINE static inline
#define VECTOR_OF(bytes)
#define ALIGNED_AS(type)
#define UNROLLED
#define PREFETCH(address) ((void)(address))
#endif

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#ifdef _MSC_VER
#include <intrin.h>
#define ATOMIC_OR(target, bits) _InterlockedOr(target, bits)
#else
#define ATOMIC_OR(target, bits) __atomic_fetch_or(target, bits, __ATOMIC_RELAXED)
#endif

/* Stores that go around the cache. */
#if HAS_VECTORS && defined(__SSE2__)
#include <emmintrin.h>
#define HAS_BYPASS 1
#define FINISH_BYPASS() _mm_sfence()
#else
#define HAS_BYPASS 0
#define FINISH_BYPASS() ((void)0)
#endif

/* The loader picks the AVX2 or the baseline copy of each such function. */
#if HAS_VECTORS && defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__AVX2__)
#if __GNUC__ >= 12
#define CLONED static __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define CLONED static __attribute__((target_clones("avx2", "default")))
#endif
#define USES_AVX2() __builtin_cpu_supports("avx2")
#elif defined(__AVX2__)
#define CLONED static
#define USES_AVX2() HAS_VECTORS
#else
#define CLONED static
#define USES_AVX2() false
#endif
