// The sizes and offsets that entry.S needs. cpu.h checks them against the structures.
#pragma once

#define STUB_FRAME_SIZE 32
#define SAVED_SIZE 272 // of struct saved_registers, without the stub's frame
#define NUMBERED_ENTRIES 96

// From the start of a signal frame.
#define SIGNAL_CONTEXT 128
#define SIGNAL_REGISTERS 312
#define SIGNAL_SP 560
#define SIGNAL_VECTORS 608
