package airlock

import (
	"fmt"
	"iter"
	"reflect"
	"slices"
	"time"
)

// Batch is some rows of the columns that the plan reads. Asking it for any other column panics.
type Batch struct {
	rows    int
	columns map[string][]any
}

// Len is its number of rows.
func (b Batch) Len() int {
	return b.rows
}

// Column is the values of a column.
func (b Batch) Column(name string) []any {
	values, isRead := b.columns[name]
	if !isRead {
		panic(fmt.Sprintf("the plan does not read a column %q", name))
	}
	return values
}

// Rows goes through its rows. An error or a panic within the loop names the row.
func (b Batch) Rows() iter.Seq[Row] {
	return func(yield func(Row) bool) {
		for index := range b.rows {
			// A loop over a side input runs within one over the main input, whose row is the one to name.
			isOutermost := running.row == noRow && b.isCurrent()
			if isOutermost {
				running.row = index
			}
			if !yield(Row{b, index}) {
				return
			}
			if isOutermost {
				running.row = noRow
			}
		}
	}
}

func (b Batch) isCurrent() bool {
	return reflect.ValueOf(b.columns).UnsafePointer() == reflect.ValueOf(running.batch.columns).UnsafePointer()
}

func (b *Batch) extend(more Batch) {
	b.rows += more.rows
	for name, values := range more.columns {
		b.columns[name] = append(slices.Grow(b.columns[name], len(values)), values...)
	}
}

// Row is a row of a batch. Its typed methods give false for a null, and panic for a column of another type.
type Row struct {
	batch Batch
	// Index is its place in the batch, from 0.
	Index int
}

// Value is the value of a column, or nil.
func (r Row) Value(name string) any {
	return r.batch.Column(name)[r.Index]
}

// Values is all that the plan reads of it.
func (r Row) Values() Values {
	values := Values{}
	for name, column := range r.batch.columns {
		values[name] = column[r.Index]
	}
	return values
}

// Get is the value of a column that is read as a T.
func Get[T any](row Row, name string) (T, bool) {
	value := row.Value(name)
	typed, isRight := value.(T)
	if !isRight && value != nil {
		panic(fmt.Sprintf("column %q holds a %T, not a %s", name, value, reflect.TypeFor[T]()))
	}
	return typed, isRight
}

// String is the value of a string column.
func (r Row) String(name string) (string, bool) { return Get[string](r, name) }

// Long is the value of a long column.
func (r Row) Long(name string) (int64, bool) { return Get[int64](r, name) }

// Double is the value of a double column.
func (r Row) Double(name string) (float64, bool) { return Get[float64](r, name) }

// Boolean is the value of a boolean column.
func (r Row) Boolean(name string) (bool, bool) { return Get[bool](r, name) }

// Time is the value of a date or timestamp column.
func (r Row) Time(name string) (time.Time, bool) { return Get[time.Time](r, name) }

// Reject sets it aside. A [Columns] transformation still makes a value for it.
func (r Row) Reject(reason string) {
	if !r.batch.isCurrent() {
		panic("only a row of the current batch can be rejected")
	}
	hostReject(r.Index, reason)
}
