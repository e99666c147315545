// What the runtime has on each architecture. build.py leaves out the sources of the rest, so a call
// of one must stand under a test of its feature.
#pragma once

#ifdef __aarch64__
#define HAS_VIEWS 0         // the processor ignores a pointer's version, so one mapping serves
#define HAS_CHECK_TABLE 0   // through which checks can be turned off, or made to fail anywhere
#define HAS_LAZY_PATCHES 0  // and any other change to code that is in use
#define HAS_MARKS 0         // of unwritten bytes
#define HAS_GUARD_ENGINE 0
#define HAS_MTE_ENGINE 1
#define HAS_ATTACH 0        // and the engines that run in a debugger
#define HAS_GS 0
#define HAS_SHADOW_STACK 0
#define HAS_LINK_REGISTER 1
#define HAS_RESULT_REGISTER 1 // for the address of a returned structure, which is then no argument
#define HAS_ONE_PAGE_SIZE 0
#define HAS_TWO_PARTS 1     // of stubs, for a module that a branch cannot cross
#else
#define HAS_VIEWS 1
#define HAS_CHECK_TABLE 1
#define HAS_LAZY_PATCHES 1
#define HAS_MARKS 1
#define HAS_GUARD_ENGINE 1
#define HAS_MTE_ENGINE 0
#define HAS_ATTACH 1
#define HAS_GS 1
#define HAS_SHADOW_STACK 1
#define HAS_LINK_REGISTER 0
#define HAS_RESULT_REGISTER 0
#define HAS_ONE_PAGE_SIZE 1
#define HAS_TWO_PARTS 0
#endif
