// Memory that the host reads and writes.
//
// The host calls cabi_realloc to place what it passes in, and traps if that calls WASI. Go's allocator would: it
// reads the monotonic clock, which the adapter can pause, and its collector reads the wall clock, which it cannot.
// So the collector is off whenever the host may allocate: between exports, and in imports that return data.

package airlock

import (
	"runtime/debug"
	"unsafe"
)

// earlyArena serves the WASI adapter, which takes its stack and its state while Go's runtime is still starting.
var earlyArena [3 << 16 / 8]uint64
var earlyArenaUsed uint32
var hasHeap bool

// allocations keeps what the host has allocated from the collector, by address, until it is taken.
var allocations map[uint32][]byte

// lent keeps what the host is about to read on the heap, where it does not move.
var lent []unsafe.Pointer

// collectorPercent is the collector's setting for the time in which it is on.
var collectorPercent int

func init() {
	allocations = map[uint32][]byte{}
	hasHeap = true
}

//go:wasmimport wasi_snapshot_preview1 adapter_monotonic_clock_set_paused
func setClockPaused(isPaused bool)

func stopCollector() {
	collectorPercent = debug.SetGCPercent(-1)
}

func startCollector() {
	debug.SetGCPercent(collectorPercent)
}

// awaitHost ends the start. The collector has been on so far, as imported packages may build large tables.
func awaitHost() {
	stopCollector()
}

//go:wasmexport cabi_realloc
func realloc(old, oldSize, _, size uint32) uint32 {
	// In words, so that any alignment of the canonical ABI holds.
	words := size/8 + 1
	if !hasHeap {
		start := &earlyArena[earlyArenaUsed : earlyArenaUsed+words][0]
		earlyArenaUsed += words
		return uint32(uintptr(unsafe.Pointer(start)))
	}
	setClockPaused(true)
	start := unsafe.Pointer(&make([]uint64, words)[0])
	block := unsafe.Slice((*byte)(start), size)
	copy(block, take(old, oldSize))
	address := uint32(uintptr(start))
	allocations[address] = block
	setClockPaused(false)
	return address
}

// take gives the bytes that the host has placed at an address, and leaves them to the collector.
func take(address, length uint32) []byte {
	block := allocations[address]
	delete(allocations, address)
	return block[:length]
}

// takeWords is take for a list of records that consist of 32-bit members.
func takeWords(address, count uint32) []uint32 {
	block := take(address, count*4)
	return unsafe.Slice((*uint32)(unsafe.Pointer(unsafe.SliceData(block))), count)
}

// lend gives the address of a slice's items, which holds until `lent` is emptied.
func lend[T any](items []T) uint32 {
	if len(items) == 0 {
		// The host checks even an empty list's address for alignment.
		return 0
	}
	start := unsafe.Pointer(&items[0])
	lent = append(lent, start)
	return uint32(uintptr(start))
}
