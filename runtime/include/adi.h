/* adi.h: tells adidbg about the blocks of a custom allocator. MIT licence; copy it freely.
 *
 * For C89 and C++98 onwards. There is nothing to link. Outside adidbg, and on systems other than
 * Linux on x86-64 or AArch64, the calls change nothing and return the pointer that they were given.
 * Define ADI_DISABLE to compile them away.
 */
#ifndef ADIDBG_ADI_H
#define ADIDBG_ADI_H

#include <stddef.h>
#include <string.h>

#if defined(__GNUC__)
#pragma GCC system_header
#define ADI_INLINE_ static __inline__ __attribute__((__always_inline__, __unused__))
#else
#define ADI_INLINE_ static
#endif

#if defined(__GNUC__) && defined(__linux__) && defined(__LP64__) && !defined(ADI_DISABLE) &&       \
    (defined(__x86_64__) || defined(__aarch64__))

#ifdef __cplusplus
extern "C" {
#endif
extern long adi_syscall_(long, ...) __asm__("syscall");
#ifdef __aarch64__
#define ADI_GETPID_ 172L
#else
#define ADI_GETPID_ 39L
#endif
/* 0 until the first call, then a pid, or the address of adidbg's entry. One for each module. */
extern size_t adi_protocol_1_;
__attribute__((__weak__, __visibility__("hidden"))) size_t adi_protocol_1_ = 0;
#ifdef __cplusplus
}
#endif

/* The first call asks by a getpid with two arguments, which the kernel ignores and adidbg reads. */
ADI_INLINE_ size_t adi_call_(size_t service, const void *p, size_t n, size_t version, size_t absent)
{
    size_t entry = __atomic_load_n(&adi_protocol_1_, __ATOMIC_RELAXED);
    if (__builtin_expect(!entry, 0)) {
        entry = (size_t)adi_syscall_(ADI_GETPID_, 0x4844414742444441L, 1L);
        __atomic_store_n(&adi_protocol_1_, entry, __ATOMIC_RELAXED);
    }
    if (__builtin_expect((long)entry >> 32 <= 0, 1))
        return absent;
    entry = ((size_t(*)(size_t, const void *, size_t, size_t))entry)(service, p, n, version);
    __asm__ __volatile__(""); /* no tail call, so that reports show the allocator */
    return entry;
}

#else
#define adi_call_(service, p, n, version, absent) ((void)(p), (void)(n), (void)(version), (absent))
#endif

/* Makes [p, p+n) a block, and returns the pointer to hand out. Blocks that were there end. */
ADI_INLINE_ void *adi_mark_malloc(void *p, size_t n)
{
    return (void *)adi_call_(1, p, n, 0, (size_t)p);
}

/* Frees the block at p, and any others that start in [p, p+n). */
ADI_INLINE_ void adi_mark_free(void *p, size_t n) { (void)adi_call_(2, p, n, 0, 0); }

/* The same bytes, through a pointer that matches anything: for the allocator's own use. */
ADI_INLINE_ void *adi_unversion(void *p) { return (void *)adi_call_(3, p, 0, 0, (size_t)p); }

/* p tagged with the version of the block that is there now; unversioned if there is none. */
ADI_INLINE_ void *adi_version(void *p) { return (void *)adi_call_(4, p, 0, 0, (size_t)p); }

/* Lets any pointer reach [p, p+n), and returns p unversioned. */
ADI_INLINE_ void *adi_clear_version(void *p, size_t n)
{
    return (void *)adi_call_(5, p, n, 0, (size_t)p);
}

/* From now on a write to the block that `block` points into is an error (PMW). */
ADI_INLINE_ void adi_protect(void *block) { (void)adi_call_(7, block, 0, 1, 0); }

ADI_INLINE_ void adi_unprotect(void *block)
{
    if (block)
        (void)adi_call_(8, block, 0, 0, 0);
}

/* The calls of Solaris. Ranges need no alignment. */

ADI_INLINE_ int adi_blksz(void) { return 64; }
ADI_INLINE_ int adi_version_max(void) { return 14; }

/* Gives [p, p+n) this version, and returns p tagged with it. Versions 0 and 15 match anything. */
ADI_INLINE_ void *adi_set_version(void *p, size_t n, int version)
{
    return (void *)adi_call_(5, p, n, (size_t)version, (size_t)p);
}

/* The version of the memory at p: 1 if it is free, and 0 if it has none. */
ADI_INLINE_ int adi_get_version(void *p) { return (int)adi_call_(6, p, 0, 0, 0); }

ADI_INLINE_ void *adi_clr_version(void *p, size_t n) { return adi_clear_version(p, n); }

/* adi_set_version, then memset. The bytes are set outside adidbg too. */
ADI_INLINE_ void *adi_memset(void *p, int c, size_t n, int version)
{
    return memset(adi_set_version(p, n, version), c, n);
}

#endif
