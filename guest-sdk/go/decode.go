package airlock

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
	"slices"
	"time"
)

const secondsADay = 86_400

var little = binary.LittleEndian

// decimalRange is 2^128, by which a negative decimal is stored too high.
var decimalRange = new(big.Int).Lsh(big.NewInt(1), 128)

type node struct {
	length, nullCount uint32
}

// layout is the nodes and buffers of a batch in Arrow's order: each column, then its children.
type layout struct {
	nodes   []node
	buffers [][]byte
}

func (l *layout) nextBuffer() []byte {
	buffer := l.buffers[0]
	l.buffers = l.buffers[1:]
	return buffer
}

func bit(bits []byte, index int) bool {
	return bits[index/8]>>(index%8)&1 == 1
}

func decodeBatch(columns []column, rows int, from layout) Batch {
	batch := Batch{rows: rows, columns: map[string][]any{}}
	for _, each := range columns {
		batch.columns[each.name] = from.decode(each)
	}
	return batch
}

// decode takes one column's nodes and buffers.
func (l *layout) decode(of column) []any {
	counts := l.nodes[0]
	l.nodes = l.nodes[1:]
	validity := l.nextBuffer()
	valueAt := l.accessor(of)
	values := make([]any, counts.length)
	for row := range values {
		if counts.nullCount == 0 || bit(validity, row) {
			values[row] = valueAt(row)
		}
	}
	return values
}

func (l *layout) accessor(of column) func(row int) any {
	switch of.typeName {
	case "struct":
		return l.structAccessor(of)
	case "string", "binary", "array", "map":
		return l.rangeAccessor(of)
	}
	data := l.nextBuffer()
	return func(row int) any { return fixedValue(of, data, row) }
}

func (l *layout) structAccessor(of column) func(row int) any {
	fields := make([][]any, len(of.children))
	for index, child := range of.children {
		fields[index] = l.decode(child)
	}
	return func(row int) any {
		values := Values{}
		for index, child := range of.children {
			values[child.name] = fields[index][row]
		}
		return values
	}
}

// rangeAccessor is for the types whose values are a range of bytes or of a child's rows.
func (l *layout) rangeAccessor(of column) func(row int) any {
	offsets := l.nextBuffer()
	var data []byte
	var items []any
	if len(of.children) == 0 {
		data = l.nextBuffer()
	} else {
		items = l.decode(of.children[0])
	}
	return func(row int) any {
		start := little.Uint32(offsets[row*4:])
		end := little.Uint32(offsets[row*4+4:])
		switch of.typeName {
		case "string":
			return string(data[start:end])
		case "binary":
			return bytes.Clone(data[start:end])
		case "map":
			return entriesOf(items[start:end])
		}
		// With no spare capacity, so that an append cannot reach the next row's items.
		return items[start:end:end]
	}
}

func entriesOf(items []any) []Entry {
	entries := make([]Entry, len(items))
	for index, item := range items {
		pair := item.(Values)
		entries[index] = Entry{pair["key"], pair["value"]}
	}
	return entries
}

func fixedValue(of column, data []byte, row int) any {
	switch of.typeName {
	case "boolean":
		return bit(data, row)
	case "integer":
		return int32(little.Uint32(data[row*4:]))
	case "float":
		return math.Float32frombits(little.Uint32(data[row*4:]))
	case "date":
		days := int32(little.Uint32(data[row*4:]))
		return time.Unix(int64(days)*secondsADay, 0).UTC()
	case "decimal":
		return Decimal{unscaledOf(data[row*16 : row*16+16]), of.scale}
	}
	wide := little.Uint64(data[row*8:])
	switch of.typeName {
	case "double":
		return math.Float64frombits(wide)
	case "time":
		return time.Duration(wide) * time.Microsecond
	case "timestamp":
		return time.UnixMicro(int64(wide)).UTC()
	}
	return int64(wide)
}

func unscaledOf(stored []byte) *big.Int {
	bigEndian := bytes.Clone(stored)
	slices.Reverse(bigEndian)
	number := new(big.Int).SetBytes(bigEndian)
	if bigEndian[0] >= 0x80 {
		number.Sub(number, decimalRange)
	}
	return number
}
